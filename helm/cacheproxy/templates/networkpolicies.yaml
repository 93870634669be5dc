{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
{{- $front := include "cacheproxy.front" . }}
{{- $nginx := dict "podSelector" (dict "matchLabels" (include "cacheproxy.selector" (list . "nginx") | fromYaml)) }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "cacheproxy.metadata" (list . "-cache") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "cacheproxy.selector" (list . "cache") | nindent 6 }}
  policyTypes: [Ingress{{ if $policy.egress }}, Egress{{ end }}]
  ingress:
    - ports:
        - port: {{ .Values.ports.git }}
      {{- with eq $front "nginx" | ternary (list $nginx) $policy.clients }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
    - ports:
        - port: {{ .Values.ports.admin }}
      from: {{- $policy.admins | default (list (dict "podSelector" dict)) | toYaml | nindent 8 }}
  {{- with $policy.egress }}
  egress:
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- if eq $front "nginx" }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "cacheproxy.metadata" (list . "-nginx") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "cacheproxy.selector" (list . "nginx") | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - port: {{ .Values.ports.git }}
      {{- with $policy.clients }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
  egress:
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
    - ports:
        - port: {{ .Values.ports.git }}
      to:
        - podSelector:
            matchLabels: {{- include "cacheproxy.selector" (list . "cache") | nindent 14 }}
{{- end }}
{{- end }}
