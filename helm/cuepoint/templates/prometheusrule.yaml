{{- if .Values.prometheusRule.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "cuepoint.metadata" (list . "" .Values.prometheusRule.labels) | nindent 2 }}
spec: {{- .Files.Get "rules/alerts.yaml" | required "the chart lacks rules/alerts.yaml" | nindent 2 }}
{{- end }}
