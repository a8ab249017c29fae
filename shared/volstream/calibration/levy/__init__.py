"""Fitting the Levy models, with the relative entropy of their jumps to the previous fit as a penalty."""
