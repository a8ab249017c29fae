apiVersion: v1
kind: Namespace
metadata:
  name: volstream
  labels: {pod-security.kubernetes.io/enforce: restricted}
---
# Passwords go in a Secret named volstream, under names such as VOLSTREAM_SASL_PASSWORD.
apiVersion: v1
kind: ConfigMap
metadata:
  name: volstream
data:
  VOLSTREAM_BOOTSTRAP: kafka.kafka.svc:9092
  VOLSTREAM_PARTITIONS: "8"
  VOLSTREAM_REPLICATION_FACTOR: "3"
