"""What runs a stage: Kafka, settings, logs and metrics."""
