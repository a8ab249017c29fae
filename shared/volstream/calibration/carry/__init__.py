"""Rate, implied spot, cash dividends and borrow, from the quotes and any reference data."""
