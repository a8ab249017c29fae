"""The models: mathematics only, one folder for each family."""
