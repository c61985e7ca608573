"""From tables, rasters and vector files to a Dataset."""
