"""The work behind the commands that need no broker: fit, price, compare and backtest."""
