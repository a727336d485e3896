# The demo, watched: docker compose up, then open http://localhost:3000
# Nothing here asks for a password, so the ports are published on loopback only.
services:
  demo:
    build: .
    image: cuepoint
    command:
      - demo
      - --listen=0.0.0.0:7470
      - --metrics-listen=0.0.0.0:9470
      - --data-dir=/var/lib/cuepoint
      - --allow-unauthenticated
    read_only: true
    tmpfs: ["/var/lib/cuepoint:uid=65532"]
    ports: ["127.0.0.1:7470:7470"]

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./grafana/prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ./grafana/rules:/etc/prometheus/rules:ro
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/cuepoint-viewers.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
