"""Live option quotes from Binance."""
