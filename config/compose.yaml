# A cache with its monitoring, on one machine:
#   ORIGIN=https://git.example.com docker compose -f config/compose.yaml up --build -d
name: cacheproxy

services:
  cache:
    build: ..
    image: cacheproxy:local
    pull_policy: build
    environment:
      CACHEPROXY_ORIGIN: ${ORIGIN:?set ORIGIN to the URL of your Git host}
      CACHEPROXY_MAX_SIZE: ${MAX_SIZE:-50GiB}
      CACHEPROXY_REGION: local
      CACHEPROXY_ADMIN_LISTEN: ":9090"
      CACHEPROXY_ADMIN_TOKEN: ${ADMIN_TOKEN:-}
    ports:
      - "${BIND:-127.0.0.1}:8080:8080"
    volumes:
      - cache:/var/cache/cacheproxy
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 40s # longer than drain_timeout
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports:
      - "127.0.0.1:9090:9090"
    volumes:
      - ./compose/prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../helm/cacheproxy/files/rules.yaml:/etc/prometheus/rules.yaml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      # Anyone on this machine may look, and there is no account with a default password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/cacheproxy.json
    ports:
      - "127.0.0.1:3000:3000"
    volumes:
      - ./compose/grafana-datasource.yaml:/etc/grafana/provisioning/datasources/cacheproxy.yaml:ro
      - ./compose/grafana-dashboards.yaml:/etc/grafana/provisioning/dashboards/cacheproxy.yaml:ro
      - ../helm/cacheproxy/files/dashboard.json:/etc/grafana/dashboards/cacheproxy.json:ro
    restart: unless-stopped

volumes:
  cache:
  prometheus:
