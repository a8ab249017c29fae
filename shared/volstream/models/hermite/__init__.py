"""Mazzoni's Hermite expansion of the pricing density, and the SVI local vol that he sets against it."""
