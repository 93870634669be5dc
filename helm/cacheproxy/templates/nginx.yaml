{{- if eq (include "cacheproxy.front" .) "nginx" }}
{{- $config := include "cacheproxy.nginxConfig" . }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "cacheproxy.metadata" (list . "-nginx") | nindent 2 }}
data:
  nginx.conf: | {{- trim $config | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "cacheproxy.metadata" (list . "-nginx") | nindent 2 }}
spec:
  replicas: {{ .Values.nginx.replicaCount }}
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels: {{- include "cacheproxy.selector" (list . "nginx") | nindent 6 }}
  template:
    metadata: {{- include "cacheproxy.podMetadata" (list . "nginx" .Values.nginx $config) | nindent 6 }}
    spec:
      {{- include "cacheproxy.pod" (list . "nginx" .Values.nginx) | nindent 6 }}
      containers:
        # The image's stop signal is SIGQUIT, on which nginx drains.
        - name: nginx
          {{- include "cacheproxy.container" (list . .Values.nginx) | nindent 10 }}
          command: [nginx, -e, stderr, -c, /etc/cacheproxy/config/nginx.conf]
          ports:
            - name: git
              containerPort: {{ .Values.ports.git }}
          readinessProbe:
            tcpSocket: {port: git}
            periodSeconds: 5
          livenessProbe:
            tcpSocket: {port: git}
            failureThreshold: 6
          volumeMounts:
            - {name: config, mountPath: /etc/cacheproxy/config, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            {{- if .Values.tls.existingSecret }}
            - {name: tls, mountPath: /etc/cacheproxy/tls, readOnly: true}
            {{- end }}
      volumes:
        - name: config
          configMap:
            name: {{ include "cacheproxy.name" . }}-nginx
        - name: tmp
          emptyDir: {}
        {{- with .Values.tls.existingSecret }}
        - name: tls
          secret:
            secretName: {{ quote . }}
        {{- end }}
{{- end }}
