"""The four models of Itkin's "Fitting Local Volatility" that are solved from fundamental solutions."""
