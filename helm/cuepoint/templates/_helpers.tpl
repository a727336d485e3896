{{/* Short enough for the suffixes that the chart and a StatefulSet add. */}}
{{- define "cuepoint.name" -}}
{{- $name := ternary .Release.Name (printf "%s-cuepoint" .Release.Name) (contains "cuepoint" .Release.Name) -}}
{{- $name | trunc 52 | trimSuffix "-" -}}
{{- end }}

{{- define "cuepoint.selector" -}}
app.kubernetes.io/name: cuepoint
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "cuepoint.labels" -}}
{{ include "cuepoint.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Takes the root, a suffix for the name, and further labels. */}}
{{- define "cuepoint.metadata" -}}
{{- $root := index . 0 -}}
name: {{ include "cuepoint.name" $root }}{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- merge (include "cuepoint.labels" $root | fromYaml) (index . 2) | toYaml | nindent 2 }}
{{- end }}

{{- define "cuepoint.tokensSecret" -}}
{{ .Values.auth.existingSecret | default (printf "%s-tokens" (include "cuepoint.name" .)) }}
{{- end }}

{{- define "cuepoint.url" -}}
http{{ if .Values.tls.existingSecret }}s{{ end }}://{{ include "cuepoint.name" . }}.{{ .Release.Namespace }}.svc:{{ .Values.ports.grpc }}
{{- end }}

{{/* The caches' names, as a JSON list. */}}
{{- define "cuepoint.caches" -}}
{{- $names := list -}}
{{- range $name, $settings := .Values.config.caches -}}
{{- if not (kindIs "invalid" $settings) }}{{ $names = append $names $name }}{{ end -}}
{{- end -}}
{{- toJson $names -}}
{{- end }}

{{/* What the server's pod and the test's have in common. */}}
{{- define "cuepoint.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
nodeSelector: {{ toJson .Values.nodeSelector }}
tolerations: {{ toJson .Values.tolerations }}
{{- end }}

{{- define "cuepoint.container" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext: {{- toYaml .Values.securityContext | nindent 2 }}
{{- end }}
