"""Writing GeoTIFF and NetCDF files, whole or not at all."""
