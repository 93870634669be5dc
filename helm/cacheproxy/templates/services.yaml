{{- $scheme := include "cacheproxy.scheme" . }}
apiVersion: v1
kind: Service
metadata: {{- include "cacheproxy.metadata" (list . "") | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "cacheproxy.selector" (list . (include "cacheproxy.front" .)) | nindent 4 }}
  ports:
    - name: git
      port: {{ include "cacheproxy.servicePort" . }}
      targetPort: git
      appProtocol: {{ $scheme }}
---
apiVersion: v1
kind: Service
metadata: {{- include "cacheproxy.metadata" (list . "-headless") | nindent 2 }}
    app.kubernetes.io/component: cache
spec:
  clusterIP: None
  # A purge must not pass over a replica because it is busy or starting.
  publishNotReadyAddresses: true
  selector: {{- include "cacheproxy.selector" (list . "cache") | nindent 4 }}
  ports:
    - name: admin
      port: {{ .Values.ports.admin }}
      targetPort: admin
      appProtocol: {{ $scheme }}
{{- if eq (include "cacheproxy.front" .) "nginx" }}
{{- range until (int .Values.replicaCount) }}
---
# nginx resolves names once, so each replica gets an address that outlives its pod.
apiVersion: v1
kind: Service
metadata: {{- include "cacheproxy.metadata" (list $ (printf "-%d" .)) | nindent 2 }}
spec:
  selector:
    statefulset.kubernetes.io/pod-name: {{ include "cacheproxy.name" $ }}-{{ . }}
  ports:
    - name: git
      port: {{ $.Values.ports.git }}
      targetPort: git
      appProtocol: {{ $scheme }}
{{- end }}
{{- end }}
