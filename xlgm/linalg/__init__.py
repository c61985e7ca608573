"""Factorisations and transforms. Knows no statistics."""
