{{- if .Values.dashboards.enabled }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "cuepoint.metadata" (list . "-dashboards" .Values.dashboards.labels) | nindent 2 }}
data: {{- (.Files.Glob "dashboards/*.json").AsConfig | nindent 2 }}
{{- end }}
