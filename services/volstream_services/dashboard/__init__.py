"""The live dashboard, its HTTP API, and the same pictures as a report in one file."""
