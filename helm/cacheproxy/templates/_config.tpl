{{/* Empty unless some origin has repositories to warm. */}}
{{- define "cacheproxy.warms" -}}
{{- if .Values.warm.repositories }}yes{{ end -}}
{{- range .Values.config.origins }}{{ if .warm }}yes{{ end }}{{ end -}}
{{- end }}

{{/* The server's settings file. It must not depend on replicaCount, or scaling would restart pods. */}}
{{- define "cacheproxy.config" -}}
{{- $values := .Values -}}
{{- if not (or $values.origin $values.config.origins) -}}
{{- fail "origin is not set: try --set origin=https://git.example.com" -}}
{{- end -}}
{{- if eq (int $values.ports.git) (int $values.ports.admin) -}}
{{- fail "ports.git and ports.admin must differ" -}}
{{- end -}}

{{- $instead := dict
  "origin" "origin" "parent" "parents" "parents" "parents" "sibling" "siblings" "siblings" "siblings"
  "region" "region" "public_url" "publicUrl" "listen" "ports.git" "admin_listen" "ports.admin"
  "cache_dir" "persistence" "drain_timeout" "shutdown.drainSeconds"
  "tls_cert" "tls.existingSecret" "tls_key" "tls.existingSecret" "admin_token" "admin.existingSecret"
  "warm" "warm.repositories" "warm_token" "warm.token.existingSecret"
  "webhook_secret" "warm.webhook.existingSecret"
  "trusted_proxy" "trustedProxies" "trusted_proxies" "trustedProxies"
-}}
{{- range $key, $value := $instead -}}
{{- if hasKey $values.config $key -}}
{{- fail (printf "config.%s is the chart's to set: use %s" $key $value) -}}
{{- end -}}
{{- end -}}
{{- $tables := list $values.config -}}
{{- $urls := list $values.origin -}}
{{- $prefixes := $values.origin | empty | ternary list (list ($values.config.prefix | default "" | toString | trimAll "/")) -}}
{{- range $values.config.origins -}}
{{- $origin := dict -}}
{{- range $key, $value := . }}{{ $_ := set $origin (lower $key | replace "-" "_") $value }}{{ end -}}
{{- $tables = append $tables $origin -}}
{{- if hasKey $origin "warm_token" -}}
{{- fail "config.origins would put warm_token in a ConfigMap: use warm_token_file and extraVolumes" -}}
{{- end -}}
{{- $urls = $origin.origin | default $origin.url | required "config.origins: each needs an origin" | append $urls -}}
{{- $prefixes = hasKey $origin "prefix" | ternary $origin.prefix "" | toString | trimAll "/" | append $prefixes -}}
{{- end -}}
{{- $keepsLfs := not (regexMatch "(?i)^(false|no|off|0)$" (get $values.config "cache_lfs" | toString | trim)) -}}
{{- range $table := $tables -}}
{{- if and (not $keepsLfs) (regexMatch "(?i)^(true|yes|on|1)$" (get $table "warm_lfs" | toString | trim)) -}}
{{- fail "config: warm_lfs is set while cache_lfs is off" -}}
{{- end -}}
{{- range $key, $_ := $table -}}
{{- if hasKey $table (printf "%ss" $key) -}}
{{- fail (printf "config: %s is set twice, also as %ss" $key $key) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- if ne (len $prefixes) (len (uniq $prefixes)) -}}
{{- fail "config.origins: two origins have the same prefix, or none" -}}
{{- end -}}
{{- range $urls -}}
{{- if regexMatch "(?i)^[^/]*//([^/]+/.*(\\.git/*$|/_git/[^/])|(github\\.com|bitbucket\\.org)/[^/]+/[^/])" . -}}
{{- fail (printf "origin: %s is one repository's URL; give the host's" .) -}}
{{- end -}}
{{- end -}}
{{- if and (or $values.warm.repositories $values.warm.token.existingSecret) (not $values.origin) -}}
{{- fail "warm.repositories and warm.token are for origin: in config.origins use warm and warm_token_file" -}}
{{- end -}}
{{- if and $values.warm.webhook.existingSecret (not (include "cacheproxy.warms" .)) -}}
{{- fail "warm.webhook is set without warm.repositories" -}}
{{- end -}}

{{- /* The directory may pass max_size by a tenth, and the file system takes its share. */ -}}
{{- $unit := regexFind "[MGT]i?$" $values.persistence.size -}}
{{- $size := $values.persistence.size | trimSuffix $unit | float64 | mulf 0.8 -}}
{{- $settings := dict
  "origin" $values.origin
  "parents" $values.parents
  "siblings" $values.siblings
  "warm" $values.warm.repositories
  "region" (include "cacheproxy.region" .)
  "public_url" (include "cacheproxy.publicUrl" .)
  "max_size" (printf "%.3f%sB" $size $unit)
  "drain_timeout" (printf "%ds" (int $values.shutdown.drainSeconds))
-}}
{{- if $values.tls.existingSecret -}}
{{- $_ := set $settings "tls_cert" "/etc/cacheproxy/tls/tls.crt" -}}
{{- $_ := set $settings "tls_key" "/etc/cacheproxy/tls/tls.key" -}}
{{- end -}}
{{- if $values.warm.token.existingSecret -}}
{{- $_ := set $settings "warm_token_file" "/etc/cacheproxy/warm/token" -}}
{{- end -}}
{{- if $values.warm.webhook.existingSecret -}}
{{- $_ := set $settings "webhook_secret_file" "/etc/cacheproxy/webhook/secret" -}}
{{- end -}}
{{- if $values.upstreamCA.existingSecret -}}
{{- $_ := set $settings "upstream_ca" "/etc/cacheproxy/ca/ca.crt" -}}
{{- end -}}

{{- /* JSON's strings and arrays are TOML's too. toToml would write 16 as 16.0. */ -}}
{{- range $key, $value := $settings -}}
{{- if and $value (not (hasKey $values.config $key)) -}}
{{ $key }} = {{ toJson $value }}
{{ end -}}
{{- end -}}
{{- range $key, $value := omit $values.config "origins" -}}
{{ $key }} = {{ toJson $value }}
{{ end -}}
{{- range $values.config.origins }}
[[origins]]
{{ range $key, $value := . -}}
{{ toJson $key }} = {{ toJson $value }}
{{ end -}}
{{- end -}}
{{- end }}
