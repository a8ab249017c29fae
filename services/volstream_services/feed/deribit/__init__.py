"""Live option quotes from Deribit's public websocket."""
