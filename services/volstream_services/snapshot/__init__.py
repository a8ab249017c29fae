"""The stage that keeps each book and cuts snapshots of it."""
