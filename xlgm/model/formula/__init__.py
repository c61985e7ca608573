"""Formulas: parsing them, and the design matrices that they give."""
