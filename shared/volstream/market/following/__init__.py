"""Following the market's level through the updates of a book."""
