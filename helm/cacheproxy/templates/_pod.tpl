{{/* What the pods of both components share. Takes (list $ COMPONENT ITS_VALUES). */}}
{{- define "cacheproxy.pod" -}}
{{- $root := first . -}}
{{- $component := index . 1 -}}
{{- $values := $root.Values -}}
automountServiceAccountToken: false
{{- with include "cacheproxy.serviceAccount" $root }}
serviceAccountName: {{ quote . }}
{{- end }}
# The server reads CACHEPROXY_* variables, and a Service's name could give it some.
enableServiceLinks: false
terminationGracePeriodSeconds: {{ add $values.shutdown.delaySeconds $values.shutdown.drainSeconds 10 }}
securityContext: {{- toYaml $values.podSecurityContext | nindent 2 }}
{{- range $key, $value := merge (pick (last .) "nodeSelector" "tolerations" "affinity") (pick $values "imagePullSecrets" "priorityClassName") }}
{{- if $value }}
{{ toYaml (dict $key $value) }}
{{- end }}
{{- end }}
{{- with $values.topologySpread.keys }}
topologySpreadConstraints:
  {{- range . }}
  - topologyKey: {{ quote . }}
    maxSkew: 1
    whenUnsatisfiable: {{ $values.topologySpread.whenUnsatisfiable }}
    labelSelector:
      matchLabels: {{- include "cacheproxy.selector" (list $root $component) | nindent 8 }}
  {{- end }}
{{- end }}
{{- end }}

{{/* Takes (list $ COMPONENT ITS_VALUES ITS_CONFIG). */}}
{{- define "cacheproxy.podMetadata" -}}
{{- $selector := include "cacheproxy.selector" (slice . 0 2) | fromYaml -}}
labels: {{- merge $selector (first .).Values.podLabels | toYaml | nindent 2 }}
annotations:
  checksum/config: {{ last . | sha256sum | quote }}
  {{- with (index . 2).podAnnotations }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{/* What their containers share. Takes (list $ ITS_VALUES). */}}
{{- define "cacheproxy.container" -}}
{{- $root := first . -}}
{{- $image := (last .).image -}}
{{- $version := $image.digest | empty | ternary (print ":" ($image.tag | default $root.Chart.AppVersion)) (print "@" $image.digest) -}}
image: {{ print $image.repository $version | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
resources: {{- toYaml (last .).resources | nindent 2 }}
securityContext: {{- toYaml $root.Values.securityContext | nindent 2 }}
lifecycle:
  preStop:
    exec:
      command: [sleep, {{ $root.Values.shutdown.delaySeconds | quote }}]
{{- end }}
