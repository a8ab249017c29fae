"""What the page draws, as plain values. Instants are milliseconds since 1970, and NaN becomes null."""
