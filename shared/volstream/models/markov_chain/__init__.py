"""Pricing with a continuous-time Markov chain on a grid of prices. Madan and Schoutens (2019)."""
