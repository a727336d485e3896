apiVersion: v1
kind: Pod
metadata:
  name: {{ include "cuepoint.name" . }}-test
  namespace: {{ .Release.Namespace | quote }}
  # Not the server's labels, or its Service would send calls here.
  labels:
    app.kubernetes.io/name: cuepoint-test
    app.kubernetes.io/instance: {{ .Release.Name | quote }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  {{- include "cuepoint.pod" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: status
      {{- include "cuepoint.container" . | nindent 6 }}
      args:
        - status
        - --server={{ include "cuepoint.url" . }}
        - --cache={{ include "cuepoint.caches" . | fromJsonArray | first | default "default" }}
        {{- if and .Values.tls.existingSecret .Values.tls.privateCa }}
        - --ca=/etc/cuepoint/tls/ca.crt
        {{- end }}
        {{- if .Values.tls.requireClientCertificates }}
        - --cert=/etc/cuepoint/tls/tls.crt
        - --key=/etc/cuepoint/tls/tls.key
        {{- end }}
      {{- if .Values.auth.enabled }}
      env:
        - name: CUEPOINT_TOKEN
          valueFrom:
            secretKeyRef: {name: {{ include "cuepoint.tokensSecret" . | quote }}, key: admin-token}
      {{- end }}
      resources:
        requests: {cpu: 10m, memory: 32Mi}
        limits: {memory: 128Mi}
  {{- with .Values.tls.existingSecret }}
      volumeMounts:
        - {name: tls, mountPath: /etc/cuepoint/tls, readOnly: true}
  volumes:
    - name: tls
      secret: {secretName: {{ quote . }}}
  {{- end }}
