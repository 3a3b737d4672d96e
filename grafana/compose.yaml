# Prometheus and Grafana for a lab on this machine. They share its network, since the brokers
# listen on loopback, and they listen only there themselves.
#   ./run status --targets > grafana/prometheus/targets.json
#   docker compose -f grafana/compose.yaml up
# For a lab with --access, export the operator's token as QOSLAB_TOKEN first.
services:
  prometheus:
    image: prom/prometheus:v2.53.0
    network_mode: host
    environment:
      QOSLAB_TOKEN: ${QOSLAB_TOKEN:-}
    working_dir: /prometheus
    # Prometheus takes a token from a file, and not from its environment.
    entrypoint: [/bin/sh, -ec]
    command:
      - |
        umask 077
        printf %s "$$QOSLAB_TOKEN" > token
        ln -sf /etc/qoslab/alerts.yml /etc/qoslab/targets.json .
        cat /etc/qoslab/prometheus.yml > prometheus.yml
        [ ! -s token ] || echo "    authorization: {credentials_file: token}" >> prometheus.yml
        exec prometheus --config.file=prometheus.yml --web.listen-address=127.0.0.1:19090
    volumes: ["./prometheus:/etc/qoslab:ro"]
  grafana:
    image: grafana/grafana:11.6.0
    network_mode: host
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_SERVER_HTTP_PORT: "3000"
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/qoslab/dashboards/qoslab-overview.json
      QOSLAB_PROMETHEUS: http://127.0.0.1:19090
      QOSLAB_DASHBOARDS: /etc/qoslab/dashboards
    volumes:
      - ./provisioning:/etc/grafana/provisioning:ro
      - ./dashboards:/etc/qoslab/dashboards:ro
