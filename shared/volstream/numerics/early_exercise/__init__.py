"""American options at a constant vol, with escrowed cash dividends."""
