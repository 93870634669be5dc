{{- if .Values.serviceMonitor.enabled }}
{{- $monitor := .Values.serviceMonitor }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "cacheproxy.metadata" (list . "") | nindent 2 }}
    {{- with $monitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  # Only the headless Service has these labels, so each replica is scraped once.
  selector:
    matchLabels: {{- include "cacheproxy.selector" (list . "cache") | nindent 6 }}
  endpoints:
    - port: admin
      path: /metrics
      scheme: {{ include "cacheproxy.scheme" . }}
      interval: {{ $monitor.interval }}
      {{- if .Values.tls.existingSecret }}
      tlsConfig: {{- $monitor.tlsConfig | default (dict "insecureSkipVerify" true) | toYaml | nindent 8 }}
      {{- end }}
      relabelings:
        - action: replace
          targetLabel: region
          replacement: {{ include "cacheproxy.region" . | quote }}
        # A new pod has a new address, under which CacheproxyDown would not know it as a cache.
        - action: replace
          sourceLabels: [__meta_kubernetes_pod_name]
          targetLabel: instance
          replacement: {{ print (include "cacheproxy.region" .) "/$1" | quote }}
{{- end }}
