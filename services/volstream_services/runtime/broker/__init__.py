"""Apache Kafka on loopback, from its Maven artifacts."""
