# Any Debian or Ubuntu image with Python 3.11 or later and its venv module.
ARG BASE=python:3.14-slim-trixie

FROM ${BASE} AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY cacheproxy cacheproxy
RUN python3 -m venv --without-pip /opt/cacheproxy \
    && python3 -m venv /opt/installer \
    && /opt/installer/bin/pip --python /opt/cacheproxy/bin/python install --no-cache-dir .

FROM ${BASE}
# Debian withdraws a version once it has a security update, so pins would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates git tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-log-init --home-dir /nonexistent cacheproxy \
    && install -d -o 10001 -g 0 -m 0770 /var/cache/cacheproxy
COPY --from=build /opt/cacheproxy /opt/cacheproxy

ENV PATH=/opt/cacheproxy/bin:$PATH \
    CACHEPROXY_LISTEN=:8080 \
    CACHEPROXY_CACHE_DIR=/var/cache/cacheproxy
# A number, so that Kubernetes can verify runAsNonRoot.
USER 10001:10001
VOLUME /var/cache/cacheproxy
EXPOSE 8080

# TLS may have been turned on by a flag or a file, which this cannot see, so it tries both.
HEALTHCHECK --interval=30s --timeout=10s --start-period=5m \
    CMD ["sh", "-c", "for scheme in http https; do no_proxy='*' python3 -c 'import ssl, sys, urllib.request as r; r.urlopen(sys.argv[1], timeout=4, context=ssl._create_unverified_context())' $scheme://127.0.0.1:${CACHEPROXY_LISTEN##*:}/healthz && exit; done; exit 1"]

# tini reaps what a cancelled git leaves behind.
ENTRYPOINT ["tini", "--", "cacheproxy"]
CMD ["serve"]
