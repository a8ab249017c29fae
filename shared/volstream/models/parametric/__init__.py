"""Models that write the smile down as a formula."""
