# `make testbed` writes the secrets to .env and starts this. docs/testbed.md lists the variables.

x-service: &service
  # No name server runs there, so a lookup of a stopped container goes no further.
  dns: 127.0.0.1
  dns_search: .
  networks: [front]
  security_opt: ["no-new-privileges:true"]

x-edged: &edged
  <<: *service
  image: ${EDGED_IMAGE:-edged:testbed}
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]

x-node: &node
  <<: *edged
  entrypoint: [sh, /testbed/node.sh]
  command: ${NODE_FLAGS:-}
  healthcheck:
    interval: 2s

x-node-settings: &node-settings
  EDGED_ORIGIN: http://origin:9000
  EDGED_ADMIN: 0.0.0.0:9180
  EDGED_AGENT: 0.0.0.0:9181
  EDGED_ADMIN_TOKEN: ${EDGED_ADMIN_TOKEN:?run make testbed}
  EDGED_MESH_KEY: ${EDGED_MESH_KEY:?run make testbed}
  # Every container shares one machine, which may stall for longer than the default allows.
  EDGED_REDIS_TIMEOUT: 2s
  EDGED_POLICY: ${POLICY:-}
  EDGED_CAPACITY: ${CAPACITY:-8MiB}
  EDGED_HOT_TIER: ${HOT_TIER:-2MiB}
  EDGED_MESH_OBJECT_LOSS: ${LOSS:-0}
  EDGED_MESH_DATAGRAM_LOSS: ${DATAGRAM_LOSS:-0}

x-redis: &redis
  <<: *service
  image: ${REDIS_IMAGE:-redis:7.4}
  # It has no password, so it is on a network that only the nodes reach.
  command: redis-server --protected-mode no --maxmemory-policy noeviction --save "300 1"
  networks: [store]

services:
  origin:
    <<: *edged
    command: load --origin-only --listen 0.0.0.0:9000
    healthcheck:
      test: [CMD, bash, -c, "</dev/tcp/127.0.0.1/9000"]
      interval: 2s

  redis1: {<<: *redis, volumes: ["redis1:/data"]}
  redis2: {<<: *redis, volumes: ["redis2:/data"]}
  redis3: {<<: *redis, volumes: ["redis3:/data"]}

  node1:
    <<: *node
    environment: {<<: *node-settings, EDGED_NODE: node1, EDGED_REDIS: "redis://redis1"}
    depends_on: [origin, redis1]
    networks: {front: {}, store: {}, mesh: {aliases: [node1-mesh]}}
    ports: ["127.0.0.1:${PORT_PREFIX:-180}81:8080", "127.0.0.1:${PORT_PREFIX:-180}91:9180"]
    volumes: ["node1:/var/lib/edged", "./testbed:/testbed:ro"]

  node2:
    <<: *node
    environment: {<<: *node-settings, EDGED_NODE: node2, EDGED_REDIS: "redis://redis2"}
    depends_on: [origin, redis2]
    networks: {front: {}, store: {}, mesh: {aliases: [node2-mesh]}}
    ports: ["127.0.0.1:${PORT_PREFIX:-180}82:8080", "127.0.0.1:${PORT_PREFIX:-180}92:9180"]
    volumes: ["node2:/var/lib/edged", "./testbed:/testbed:ro"]

  node3:
    <<: *node
    environment: {<<: *node-settings, EDGED_NODE: node3, EDGED_REDIS: "redis://redis3"}
    depends_on: [origin, redis3]
    networks: {front: {}, store: {}, mesh: {aliases: [node3-mesh]}}
    ports: ["127.0.0.1:${PORT_PREFIX:-180}83:8080", "127.0.0.1:${PORT_PREFIX:-180}93:9180"]
    volumes: ["node3:/var/lib/edged", "./testbed:/testbed:ro"]

  haproxy:
    <<: *service
    image: ${HAPROXY_IMAGE:-haproxy:3.0}
    command: haproxy -W -db -f /testbed/haproxy.cfg
    stop_signal: SIGTERM
    depends_on:
      origin: {condition: service_healthy}
      node1: {condition: service_healthy}
      node2: {condition: service_healthy}
      node3: {condition: service_healthy}
    healthcheck:
      test: [CMD, bash, -c, "</dev/tcp/127.0.0.1/8080"]
      interval: 2s
    ports: ["127.0.0.1:${PORT_PREFIX:-180}80:8080", "127.0.0.1:${PORT_PREFIX:-180}40:8404"]
    volumes: ["./testbed:/testbed:ro"]

  traffic:
    <<: *edged
    entrypoint: [sh, /testbed/traffic.sh]
    command: >-
      ${WORKLOAD:-mixture} --requests ${REQUESTS:-360000} --rate ${RATE:-100}
      --items 3000 --clients 3 --size 8KiB --size-spread 1 ${WORKLOAD_FLAGS:-}
    environment:
      TARGETS: ${TARGETS:-haproxy:8080}
    depends_on:
      haproxy: {condition: service_healthy}
    healthcheck:
      disable: true
    volumes: ["./testbed:/testbed:ro"]

  prometheus:
    <<: *service
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    # Prometheus takes a secret from a file only, and its user could not read a private one of the host's.
    entrypoint:
      - sh
      - -c
      - >-
        printf %s "$$EDGED_ADMIN_TOKEN" > /tmp/edged-admin-token &&
        exec prometheus --config.file=/etc/edged/prometheus.yaml --storage.tsdb.path=/prometheus
    environment:
      EDGED_ADMIN_TOKEN: ${EDGED_ADMIN_TOKEN:?run make testbed}
    tmpfs: [/tmp]
    ports: ["127.0.0.1:${PORT_PREFIX:-180}90:9090"]
    volumes: ["./prometheus:/etc/edged:ro", "prometheus:/prometheus"]

  grafana:
    <<: *service
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.2.0}
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run make testbed}
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/edged/dashboards/overview.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    depends_on: [prometheus]
    ports: ["127.0.0.1:${PORT_PREFIX:-180}30:3000"]
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/edged/dashboards:ro

networks:
  front: {}
  store: {internal: true}
  # Not internal, as Docker's firewall drops multicast there. A TTL of 1 keeps it on the bridge.
  mesh: {}

volumes:
  node1: {}
  node2: {}
  node3: {}
  redis1: {}
  redis2: {}
  redis3: {}
  prometheus: {}
