apiVersion: v1
kind: Namespace
metadata:
  name: volstream
  labels: {pod-security.kubernetes.io/enforce: restricted}
---
# Passwords go in a Secret named volstream, under names such as VOLSTREAM_SASL_PASSWORD and VOLSTREAM_DASHBOARD__TOKEN.
apiVersion: v1
kind: ConfigMap
metadata:
  name: volstream
data:
  VOLSTREAM_BOOTSTRAP: kafka.kafka.svc:9092
  VOLSTREAM_PARTITIONS: "8"
  VOLSTREAM_ECONOMY: "true"
  VOLSTREAM_REPLICATION_FACTOR: "3"
  # Loopback names are always allowed, so `kubectl port-forward` works. Add the name of any Ingress.
  VOLSTREAM_DASHBOARD__ALLOWED_HOSTS: dashboard,dashboard.volstream,dashboard.volstream.svc,dashboard.volstream.svc.cluster.local
  # For TLS, put the files in a Secret named kafka-tls.
  # VOLSTREAM_SECURITY_PROTOCOL: SSL
  # VOLSTREAM_TLS_CA_FILE: /etc/volstream/tls/ca.crt
  # VOLSTREAM_TLS_CERTIFICATE_FILE: /etc/volstream/tls/tls.crt
  # VOLSTREAM_TLS_KEY_FILE: /etc/volstream/tls/tls.key
