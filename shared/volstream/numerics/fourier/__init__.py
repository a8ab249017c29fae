"""European prices from any characteristic function, as time values in forward units."""
