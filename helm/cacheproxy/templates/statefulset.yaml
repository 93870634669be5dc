{{- $name := include "cacheproxy.name" . }}
{{- $scheme := include "cacheproxy.scheme" . | upper }}
{{- $host := include "cacheproxy.bindHost" . }}
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "cacheproxy.metadata" (list . "") | nindent 2 }}
spec:
  replicas: {{ .Values.replicaCount }}
  serviceName: {{ $name }}-headless
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "cacheproxy.selector" (list . "cache") | nindent 6 }}
  template:
    metadata: {{- include "cacheproxy.podMetadata" (list . "cache" .Values (include "cacheproxy.config" .)) | nindent 6 }}
    spec:
      {{- include "cacheproxy.pod" (list . "cache" .Values) | nindent 6 }}
      containers:
        - name: cache
          {{- include "cacheproxy.container" (list . .Values) | nindent 10 }}
          # Flags, because the image's variables would win over the file.
          args:
            - serve
            - --config=/etc/cacheproxy/config/cacheproxy.toml
            - --cache-dir=/var/cache/cacheproxy
            - --listen={{ $host }}:{{ .Values.ports.git }}
            - --admin-listen={{ $host }}:{{ .Values.ports.admin }}
            {{- range eq (include "cacheproxy.front" .) "nginx" | ternary .Values.nginx.podRanges .Values.trustedProxies }}
            - {{ print "--trusted-proxy=" . | quote }}
            {{- end }}
            {{- if and (gt (int .Values.replicaCount) 1) (include "cacheproxy.warms" .) (not (hasKey .Values.config "warm_unused")) }}
            # Each replica schedules only the repositories that nginx sends it.
            - --warm-unused=false
            {{- end }}
          {{- if or .Values.admin.existingSecret .Values.extraEnv }}
          env:
            {{- if .Values.admin.existingSecret }}
            - name: CACHEPROXY_ADMIN_TOKEN
              valueFrom:
                secretKeyRef:
                  name: {{ quote .Values.admin.existingSecret }}
                  key: {{ quote .Values.admin.key }}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- end }}
          ports:
            - name: git
              containerPort: {{ .Values.ports.git }}
            - name: admin
              containerPort: {{ .Values.ports.admin }}
          # Opening a large directory on a cold volume can be slow.
          startupProbe:
            httpGet: {path: /healthz, port: git, scheme: {{ $scheme }}}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 900
          readinessProbe:
            httpGet: {path: /readyz, port: git, scheme: {{ $scheme }}}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: git, scheme: {{ $scheme }}}
            periodSeconds: 10
            timeoutSeconds: 10
            failureThreshold: 6
          volumeMounts:
            - {name: cache, mountPath: /var/cache/cacheproxy}
            - {name: config, mountPath: /etc/cacheproxy/config, readOnly: true}
            {{- if .Values.tls.existingSecret }}
            - {name: tls, mountPath: /etc/cacheproxy/tls, readOnly: true}
            {{- end }}
            {{- if .Values.upstreamCA.existingSecret }}
            - {name: ca, mountPath: /etc/cacheproxy/ca, readOnly: true}
            {{- end }}
            {{- if .Values.warm.token.existingSecret }}
            - {name: warm, mountPath: /etc/cacheproxy/warm, readOnly: true}
            {{- end }}
            {{- if .Values.warm.webhook.existingSecret }}
            - {name: webhook, mountPath: /etc/cacheproxy/webhook, readOnly: true}
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: config
          configMap:
            name: {{ $name }}
        {{- with .Values.tls.existingSecret }}
        - name: tls
          secret:
            secretName: {{ quote . }}
        {{- end }}
        {{- with .Values.upstreamCA.existingSecret }}
        - name: ca
          secret:
            secretName: {{ quote . }}
            items:
              - key: {{ quote $.Values.upstreamCA.key }}
                path: ca.crt
        {{- end }}
        {{- with .Values.warm.token.existingSecret }}
        - name: warm
          secret:
            secretName: {{ quote . }}
            items:
              - key: {{ quote $.Values.warm.token.key }}
                path: token
        {{- end }}
        {{- with .Values.warm.webhook.existingSecret }}
        - name: webhook
          secret:
            secretName: {{ quote . }}
            items:
              - key: {{ quote $.Values.warm.webhook.key }}
                path: secret
        {{- end }}
        {{- if not .Values.persistence.enabled }}
        - name: cache
          emptyDir:
            sizeLimit: {{ .Values.persistence.size }}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  {{- if .Values.persistence.enabled }}
  volumeClaimTemplates:
    # No version labels here: a claim template cannot be changed.
    - metadata:
        name: cache
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.persistence.size }}
  {{- end }}
