"""Tradable arbitrage, rich and cheap quotes, and the life of an alert."""
