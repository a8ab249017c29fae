"""Estimating models of returns from a series of prices."""
