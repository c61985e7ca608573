"""Grids, sites, tables, distances and GeoTIFF. Knows no statistics."""
