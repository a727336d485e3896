{{- if .Values.networkPolicy.enabled }}
{{- $namespace := list (dict "podSelector" dict) }}
{{- $release := dict "podSelector" (dict "matchLabels" (dict "app.kubernetes.io/instance" .Release.Name)) }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "cuepoint.metadata" (list . "" dict) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "cuepoint.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    # The release's own pods are always let in.
    - from: {{ append (.Values.networkPolicy.grpcFrom | default $namespace) $release | toJson }}
      ports: [{port: grpc}]
    - from: {{ .Values.networkPolicy.metricsFrom | default $namespace | toJson }}
      ports: [{port: metrics}]
{{- end }}
