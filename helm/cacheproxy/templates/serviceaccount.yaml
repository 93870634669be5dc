{{- /* With --reuse-values, an older release has no such value. */ -}}
{{- if (.Values.serviceAccount).create }}
{{- $metadata := include "cacheproxy.metadata" (list . "") | fromYaml }}
{{- $_ := set $metadata "name" (include "cacheproxy.serviceAccount" .) }}
{{- with .Values.serviceAccount.annotations }}
{{- $_ := set $metadata "annotations" . }}
{{- end }}
apiVersion: v1
kind: ServiceAccount
metadata: {{- toYaml $metadata | nindent 2 }}
automountServiceAccountToken: false
{{- end }}
