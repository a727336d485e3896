{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "cuepoint.metadata" (list . "" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  # The alerts find the targets by a job whose name has "cuepoint".
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      {{- include "cuepoint.selector" . | nindent 6 }}
      app.kubernetes.io/component: pods
  endpoints:
    - port: metrics
      interval: {{ .Values.serviceMonitor.interval }}
{{- end }}
