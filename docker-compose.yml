# The whole system on one machine, fed by the simulator. Every port is published on loopback only.
name: volstream

x-service: &service
  build:
    context: .
    dockerfile: deploy/Dockerfile
  environment:
    VOLSTREAM_BOOTSTRAP: kafka:19092
    VOLSTREAM_ECONOMY: "true"
    # Loopback names are always allowed. With no list, so is any name that a web site points at loopback.
    VOLSTREAM_DASHBOARD__ALLOWED_HOSTS: dashboard
    VOLSTREAM_DASHBOARD__TOKEN: ${DASHBOARD_TOKEN:-}
  depends_on:
    kafka:
      condition: service_healthy
  volumes:
    - kernels:/var/cache/volstream
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  restart: unless-stopped

services:
  kafka:
    image: apache/kafka:4.0.2
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_TRANSACTION_ABORT_TIMED_OUT_TRANSACTION_CLEANUP_INTERVAL_MS: "1000"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_LOG_RETENTION_CHECK_INTERVAL_MS: "30000"
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-cluster.sh, cluster-id, --bootstrap-server, "localhost:19092"]
      interval: 20s
      timeout: 20s
      start_period: 60s
    restart: unless-stopped

  feed:
    <<: *service
    command: feed ${FEED:-simulate}

  snapshot:
    <<: *service
    command: snapshot

  calibrate:
    <<: *service
    command: calibrate

  dashboard:
    <<: *service
    command: dashboard --port 8050
    ports: ["127.0.0.1:8050:8050"]

  # Started by `docker compose --profile notify up`, with the webhook's address in WEBHOOK_URL.
  notify:
    <<: *service
    command: notify
    profiles: [notify]
    environment:
      VOLSTREAM_BOOTSTRAP: kafka:19092
      VOLSTREAM_NOTIFY__DESK__URL: ${WEBHOOK_URL:-}
      VOLSTREAM_NOTIFY__DESK__FORMAT: ${WEBHOOK_FORMAT:-json}

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      # Anyone who reaches the port may look, and nobody may log in: there is no default password to forget.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/pipeline.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  kafka:
  kernels:
  prometheus:
