"""What every fitted surface offers: prices, vols, Greeks and arbitrage checks."""
