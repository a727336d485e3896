{{/*
A table's keys as TOML, each on a line. Values are written as JSON, which is TOML too: toToml would
write a whole number from a values file as 2.0.
*/}}
{{- define "cuepoint.toml" -}}
{{- range $key, $value := . }}
{{- if kindIs "map" $value }}
{{- range $inner, $leaf := $value }}
{{ toJson $key }}.{{ toJson $inner }} = {{ toJson $leaf }}
{{- end }}
{{- else if not (kindIs "invalid" $value) }}
{{ toJson $key }} = {{ toJson $value }}
{{- end }}
{{- end }}
{{- end }}

{{- define "cuepoint.replicaConfig" }}
store = {{ toJson .Values.nats.url }}
replica.lease = {{ toJson .Values.nats.lease }}
{{- if and .Values.tls.existingSecret .Values.tls.privateCa }}
replica.ca = "/etc/cuepoint/tls/ca.crt"
{{- end }}
{{- range $key, $value := pick .Values.nats "copies" "max_bytes" "user" }}
{{- if $value }}
nats.{{ $key }} = {{ toJson $value }}
{{- end }}
{{- end }}
{{- range $setting, $file := .Values.nats.secretKeys }}
{{- if $file }}
nats.{{ $setting }} = {{ printf "/etc/cuepoint/nats/%s" $file | toJson }}
{{- end }}
{{- end }}
{{- end }}

{{- define "cuepoint.config" -}}
listen = "0.0.0.0:{{ .Values.ports.grpc }}"
metrics_listen = "0.0.0.0:{{ .Values.ports.metrics }}"
health_listen = "0.0.0.0:{{ .Values.ports.health }}"
{{- if .Values.nats.url }}
{{- include "cuepoint.replicaConfig" . }}
{{- else }}
data_dir = "/var/lib/cuepoint"
{{- end }}
{{- if .Values.auth.enabled }}
tokens_file = "/etc/cuepoint/tokens/tokens.toml"
{{- else }}
allow_unauthenticated = true
{{- end }}
{{- if .Values.tls.existingSecret }}
tls.cert = "/etc/cuepoint/tls/tls.crt"
tls.key = "/etc/cuepoint/tls/tls.key"
{{- if .Values.tls.requireClientCertificates }}
tls.client_ca = "/etc/cuepoint/tls/ca.crt"
{{- end }}
{{- end }}
{{- include "cuepoint.toml" (omit .Values.config "caches") }}

[caches]
{{- range include "cuepoint.caches" . | fromJsonArray }}

[caches.{{ toJson . }}]
{{- include "cuepoint.toml" (index $.Values.config.caches .) }}
{{- end }}
{{- end }}
