apiVersion: v1
kind: ConfigMap
metadata: {{- include "cuepoint.metadata" (list . "" dict) | nindent 2 }}
data:
  cuepoint.toml: |
    {{- include "cuepoint.config" . | nindent 4 }}
