"""Fitting `svi`, `ssvi`, `sigmoid`, `carr-pelts` and `sabr`."""
