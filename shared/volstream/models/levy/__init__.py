"""Exponential Levy models, and their relatives that also have a characteristic function in closed form."""
