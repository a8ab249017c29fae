"""Filters of the hidden variance, and estimation from returns."""
