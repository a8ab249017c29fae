"""`volstream scan`: every underlying of some files, fitted on all cores, as one table."""
