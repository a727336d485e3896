apiVersion: v1
kind: Service
metadata:
  {{- include "cuepoint.metadata" (list . "" dict) | nindent 2 }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "cuepoint.selector" . | nindent 4 }}
  ports:
    - {name: grpc, port: {{ .Values.ports.grpc }}, targetPort: grpc}
---
# Metrics need no token, so they are not on the Service that may be exposed.
apiVersion: v1
kind: Service
metadata: {{- include "cuepoint.metadata" (list . "-pods" (dict "app.kubernetes.io/component" "pods")) | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "cuepoint.selector" . | nindent 4 }}
  ports:
    - {name: grpc, port: {{ .Values.ports.grpc }}, targetPort: grpc}
    - {name: metrics, port: {{ .Values.ports.metrics }}, targetPort: metrics}
