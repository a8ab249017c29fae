"""Live option quotes from OKX."""
