apiVersion: v1
kind: ConfigMap
metadata: {{- include "cacheproxy.metadata" (list . "") | nindent 2 }}
data:
  cacheproxy.toml: | {{- include "cacheproxy.config" . | trim | nindent 4 }}
