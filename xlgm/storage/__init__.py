"""Stored fits: one NetCDF file of arrays and JSON text, and nothing that can be run."""
