"""Contracts, chains, the book, forwards and file readers."""
