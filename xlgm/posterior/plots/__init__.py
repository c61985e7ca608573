"""Figures of a posterior. Only `canvas` imports matplotlib, and only when asked to draw."""
