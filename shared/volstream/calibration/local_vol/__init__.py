"""Fitting the closed-form local-volatility models, one expiry after another."""
