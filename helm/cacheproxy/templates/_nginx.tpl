{{- define "cacheproxy.nginxConfig" -}}
{{- $name := include "cacheproxy.name" . -}}
{{- $tls := .Values.tls.existingSecret -}}
daemon off;
pid /tmp/nginx.pid;
error_log stderr;
worker_processes {{ .Values.nginx.workers }};
worker_shutdown_timeout {{ .Values.shutdown.drainSeconds }}s;
worker_rlimit_nofile 16384;

events {
  worker_connections 8192;
}

http {
  # The root file system is read-only.
  {{- range list "client_body" "proxy" "fastcgi" "scgi" "uwsgi" }}
  {{ . }}_temp_path /tmp/{{ . }};
  {{- end }}

  # Without the query, where a token might be.
  log_format json escape=json
    '{"time": "$time_iso8601", "client": "$remote_addr", "method": "$request_method", '
    '"path": "$uri", "status": "$status", "bytes": $body_bytes_sent, '
    '"seconds": $request_time, "replica": "$upstream_addr"}';
  access_log /dev/stdout json;
  server_tokens off;
  {{- with .Values.trustedProxies }}

  # $remote_addr becomes the last address in the header that is none of these.
  {{- range . }}
  set_real_ip_from {{ . }};
  {{- end }}
  real_ip_header X-Forwarded-For;
  real_ip_recursive on;
  {{- end }}

  # Every route of a repository gives the same key, with or without .git. So does its webhook.
  map $uri $name0 {
    "~^/-/webhook/(?<name>.+?)(/?\.(?i:git))?/?$" $name;
    "~^/(?<name>.+?)(/?\.(?i:git))?/(info/refs$|git-(upload-pack|receive-pack|upload-archive)$|info/lfs/|gitlab-lfs/)" $name;
    default $uri;
  }

  # And whatever its case. nginx cannot lower a string, so each step lowers one capital letter.
  variables_hash_max_size 4096;
  map $capital $small {
    volatile;
    {{ range splitList "" "abcdefghijklmnopqrstuvwxyz" }}{{ . }} {{ . }}; {{ end }}# keys match in any case
  }
  {{- $steps := 40 }}
  {{- range until $steps }}
  map $name{{ . }} $name{{ add1 . }} { "~^(?<before>[^A-Z]*)(?<capital>[A-Z])(?<after>.*)$" $before$small$after; default $name{{ . }}; }
  {{- end }}
  map $name{{ $steps }} $repository { default $name{{ $steps }}; }

  map $repository $pool {
    {{- range .Values.nginx.hotRepositories }}
    "~*^{{ trimSuffix ".git" . | regexQuoteMeta }}$" any_replica;
    {{- end }}
    default by_repository;
  }

  # An LFS batch's answer holds URLs for the client. A proxy in front may have ended TLS or changed
  # the host, so only what it says itself is passed on.
  map $http_x_forwarded_proto:$http_x_forwarded_for $client_scheme {
    ":" $scheme;
    default $http_x_forwarded_proto;
  }
  map $http_x_forwarded_proto:$http_x_forwarded_for $client_host {
    {{- if not .Values.publicUrl }}
    ":" $http_host;
    {{- end }}
    default $http_x_forwarded_host;
  }

  # Each name is one replica's Service. Unlike a pod's, it always resolves, and to one address.
  # max_fails=0: a Service refuses connections while its pod is not ready, so nginx need not guess.
  # No keepalive: a draining replica would go on getting requests over open connections.
  {{- range $pool := list "by_repository" "any_replica" }}
  upstream {{ $pool }} {
    {{- if eq $pool "by_repository" }}
    hash $repository consistent;
    {{- else }}
    hash $connection; # git has one connection for a whole conversation
    {{- end }}
    {{- range until (int $.Values.replicaCount) }}
    server {{ $name }}-{{ . }}:{{ $.Values.ports.git }} max_fails=0;
    {{- end }}
  }
  {{- end }}

  {{- if $tls }}

  # With a variable in its path, nginx reads the certificate for each handshake. So a renewal needs
  # no reload, which would cut the replies that outlast worker_shutdown_timeout.
  map "" $tls { default /etc/cacheproxy/tls; }
  {{- end }}

  server {
    listen {{ include "cacheproxy.bindHost" . }}:{{ .Values.ports.git }}{{ if $tls }} ssl{{ end }};
    {{- if $tls }}
    ssl_certificate $tls/tls.crt;
    ssl_certificate_key $tls/tls.key;
    ssl_protocols TLSv1.2 TLSv1.3;
    {{- end }}

    underscores_in_headers on; # a credential_header may have them
    large_client_header_buffers 4 48k; # above the replicas' own limit, for long tokens
    client_max_body_size 0;
    proxy_request_buffering off;
    proxy_buffering off;
    proxy_buffer_size 64k;
    proxy_buffers 4 64k; # unused, but nginx checks them against the line above
    proxy_http_version 1.1;
    proxy_redirect off;
    proxy_set_header Host $http_host;
    # Replaced, not added to: the replicas believe all of it.
    proxy_set_header X-Forwarded-For $remote_addr;
    proxy_set_header X-Forwarded-Proto $client_scheme;
    proxy_set_header X-Forwarded-Host $client_host;

    # The replicas have their own limits on silence; these only must not come first.
    client_body_timeout 1h;
    send_timeout 1h;
    proxy_send_timeout 1h;
    proxy_read_timeout 1h;
    proxy_connect_timeout 2s;

    # No status leads to another replica: a 502 speaks of the origin, which they all share.
    # Without a URI, proxy_pass sends the client's as it came.
    location / {
      proxy_next_upstream error timeout;
      proxy_pass {{ include "cacheproxy.scheme" . }}://$pool;
    }

    # A ticket is good only at the replica that answered its batch, also for a hot repository.
    location ~ /info/lfs/(objects/batch$|cacheproxy/) {
      proxy_next_upstream error timeout non_idempotent;
      proxy_pass {{ include "cacheproxy.scheme" . }}://by_repository;
    }

    # This POST only reads, so it may be sent twice. A push may not.
    location ~ /git-upload-pack$ {
      proxy_next_upstream error timeout non_idempotent;
      proxy_pass {{ include "cacheproxy.scheme" . }}://$pool;
    }
  }
}
{{ end }}
