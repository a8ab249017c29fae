"""Sources of quotes: files, the simulator and live venues."""
