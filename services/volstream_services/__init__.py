"""The services, their Kafka runtime and the command line."""
