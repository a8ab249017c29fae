"""The work behind the commands that need no broker: fit, price and backtest."""
