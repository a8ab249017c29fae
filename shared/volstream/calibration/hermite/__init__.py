"""Fitting `hermite`, and its rivals."""
