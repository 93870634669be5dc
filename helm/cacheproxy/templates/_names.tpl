{{/* 52 characters leave room for a StatefulSet's revision label and for our suffixes. */}}
{{- define "cacheproxy.name" -}}
{{- $name := .Release.Name | replace "." "-" -}}
{{- if not (regexMatch "^[a-z]" $name) -}}
{{- $name = print "cacheproxy-" $name -}}
{{- else if not (contains "cacheproxy" $name) -}}
{{- $name = print $name "-cacheproxy" -}}
{{- end -}}
{{- .Values.fullnameOverride | default $name | trunc 52 | trimAll "-" -}}
{{- end }}

{{/* Takes (list $ COMPONENT), where the component is cache or nginx. */}}
{{- define "cacheproxy.selector" -}}
app.kubernetes.io/name: cacheproxy
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* Takes (list $ NAME_SUFFIX). Ends within the labels, so that a caller can add some. */}}
{{- define "cacheproxy.metadata" -}}
{{- $root := first . -}}
name: {{ include "cacheproxy.name" $root }}{{ last . }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  app.kubernetes.io/name: cacheproxy
  app.kubernetes.io/instance: {{ $root.Release.Name | quote }}
  app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $root.Release.Service }}
  helm.sh/chart: {{ print $root.Chart.Name "-" $root.Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Empty for the namespace's default account. */}}
{{- define "cacheproxy.serviceAccount" -}}
{{- $account := .Values.serviceAccount | default dict -}}
{{- $account.name | default ($account.create | empty | ternary "" (include "cacheproxy.name" .)) -}}
{{- end }}

{{/* The component that clients reach. */}}
{{- define "cacheproxy.front" -}}
{{- if gt (int .Values.replicaCount) 1 }}nginx{{ else }}cache{{ end -}}
{{- end }}

{{- define "cacheproxy.region" -}}
{{- .Values.region | default .Release.Name -}}
{{- end }}

{{- define "cacheproxy.scheme" -}}
{{- if .Values.tls.existingSecret }}https{{ else }}http{{ end -}}
{{- end }}

{{- define "cacheproxy.servicePort" -}}
{{- .Values.service.port | default (.Values.tls.existingSecret | empty | ternary 80 443) -}}
{{- end }}

{{- define "cacheproxy.bindHost" -}}
{{- $address := .Values.bindAddress -}}
{{- if contains ":" $address }}[{{ $address }}]{{ else }}{{ $address }}{{ end -}}
{{- end }}

{{- define "cacheproxy.publicUrl" -}}
{{- $ingress := .Values.ingress -}}
{{- if .Values.publicUrl -}}
{{- .Values.publicUrl | trimSuffix "/" -}}
{{- else if and $ingress.enabled $ingress.tlsSecret (not (contains "*" $ingress.host)) -}}
https://{{ $ingress.host }}
{{- end -}}
{{- end }}
