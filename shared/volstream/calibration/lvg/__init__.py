"""Fitting `lvg`, an expiry at a time, by Gauss-Newton with the exact Jacobian."""
