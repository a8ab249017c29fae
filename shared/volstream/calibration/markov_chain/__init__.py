"""Fitting the local bilateral gamma model."""
