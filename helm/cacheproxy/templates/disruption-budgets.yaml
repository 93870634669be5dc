{{- if .Values.podDisruptionBudget.enabled }}
{{- range list "cache" (include "cacheproxy.front" .) | uniq }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "cacheproxy.metadata" (list $ (print "-" .)) | nindent 2 }}
spec:
  maxUnavailable: {{ toJson $.Values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels: {{- include "cacheproxy.selector" (list $ .) | nindent 6 }}
{{- end }}
{{- end }}
