{{- if and .Values.auth.enabled (not .Values.auth.existingSecret) }}
{{- $caches := include "cuepoint.caches" . | fromJsonArray }}
{{- range keys .Values.auth.edges }}
{{- if not (has . $caches) }}{{ fail (printf "auth.edges.%s: config.caches has no such cache" .) }}{{ end }}
{{- end }}
{{- $holders := dict "admin-token" (dict "role" "admin") }}
{{- range $caches }}
{{- $_ := set $holders (printf "edge-token-%s" .) (merge (dict "role" "edge" "caches" (list .)) (index $.Values.auth.edges . | default dict)) }}
{{- end }}
{{- $before := (lookup "v1" "Secret" .Release.Namespace (include "cuepoint.tokensSecret" .)).data | default dict }}
{{- $file := "" }}
apiVersion: v1
kind: Secret
metadata: {{- include "cuepoint.metadata" (list . "-tokens" dict) | nindent 2 }}
data:
  {{- range $key, $rights := $holders }}
  {{- $token := index $before $key | default "" | b64dec | default (randAlphaNum 40) }}
  {{- $file = printf "%s[[tokens]]%s\n\n" $file (include "cuepoint.toml" (merge (dict "token" $token) $rights)) }}
  {{ quote $key }}: {{ b64enc $token | quote }}
  {{- end }}
  tokens.toml: {{ b64enc $file | quote }}
{{- end }}
