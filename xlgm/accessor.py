"""Accessor."""
