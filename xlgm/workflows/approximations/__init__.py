"""Choosing an approximation for each field, and measuring it against the exact model."""
