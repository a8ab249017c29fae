"""Live option quotes from Bybit."""
