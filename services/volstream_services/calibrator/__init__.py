"""The stage that turns snapshots into surfaces and alerts."""
