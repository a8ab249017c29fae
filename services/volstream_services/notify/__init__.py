"""Posts the alerts topic to webhooks."""
