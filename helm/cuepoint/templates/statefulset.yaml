{{- if and (gt (int .Values.replicas) 1) (not .Values.nats.url) }}
{{- fail "replicas: the embedded store allows one; set nats.url for more" }}
{{- end }}
{{- if and (values .Values.nats.secretKeys | compact) (not .Values.nats.existingSecret) }}
{{- fail "nats.secretKeys: they need nats.existingSecret" }}
{{- end }}
{{- $hasData := not .Values.nats.url }}
{{- $podName := dict "name" "POD_NAME" "valueFrom" (dict "fieldRef" (dict "fieldPath" "metadata.name")) }}
{{- if and .Values.tls.requireClientCertificates (not (and .Values.tls.existingSecret .Values.tls.privateCa)) }}
{{- fail "tls.requireClientCertificates: it needs tls.existingSecret, with a ca.crt" }}
{{- end }}
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "cuepoint.metadata" (list . "" dict) | nindent 2 }}
spec:
  serviceName: {{ include "cuepoint.name" . }}-pods
  replicas: {{ .Values.replicas }}
  # A pod that a bad config keeps from starting must not hold up the config that mends it.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "cuepoint.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "cuepoint.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        {{- /* Tokens and certificates are not in this sum, since the server reloads them. */}}
        {{- merge (dict "checksum/config" (include "cuepoint.config" . | sha256sum)) .Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      {{- include "cuepoint.pod" . | nindent 6 }}
      affinity: {{ toJson .Values.affinity }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "cuepoint.selector" . | nindent 14 }}
      priorityClassName: {{ .Values.priorityClassName | quote }}
      # The last checkpoint is written in this time.
      terminationGracePeriodSeconds: 120
      containers:
        - name: cuepoint
          {{- include "cuepoint.container" . | nindent 10 }}
          args:
            - serve
            - --config=/etc/cuepoint/config/cuepoint.toml
            {{- if .Values.nats.url }}
            - --advertise=$(POD_NAME).{{ include "cuepoint.name" . }}-pods.{{ .Release.Namespace }}.svc
            {{- end }}
          env: {{ prepend .Values.extraEnv $podName | toJson }}
          ports:
            {{- range $name, $port := .Values.ports }}
            - {name: {{ $name }}, containerPort: {{ $port }}}
            {{- end }}
          # The ports open once the store is loaded, which may take ten minutes.
          startupProbe:
            grpc: {port: {{ .Values.ports.health }}}
            periodSeconds: 2
            failureThreshold: 300
          readinessProbe:
            grpc: {port: {{ .Values.ports.health }}}
            periodSeconds: 5
            timeoutSeconds: 3
          # A replica that is cut off from NATS is unready, and a restart would not help it.
          livenessProbe:
            grpc: {port: {{ .Values.ports.health }}, service: liveness}
            timeoutSeconds: 5
            failureThreshold: 6
          resources: {{- toYaml .Values.resources | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/cuepoint/config, readOnly: true}
            {{- if $hasData }}
            - {name: data, mountPath: /var/lib/cuepoint}
            {{- end }}
            {{- if .Values.nats.existingSecret }}
            - {name: nats, mountPath: /etc/cuepoint/nats, readOnly: true}
            {{- end }}
            {{- if .Values.auth.enabled }}
            - {name: tokens, mountPath: /etc/cuepoint/tokens, readOnly: true}
            {{- end }}
            {{- if .Values.tls.existingSecret }}
            - {name: tls, mountPath: /etc/cuepoint/tls, readOnly: true}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ include "cuepoint.name" . }}}
        {{- if .Values.auth.enabled }}
        - name: tokens
          secret: {secretName: {{ include "cuepoint.tokensSecret" . | quote }}}
        {{- end }}
        {{- with .Values.tls.existingSecret }}
        - name: tls
          secret: {secretName: {{ quote . }}}
        {{- end }}
        {{- with .Values.nats.existingSecret }}
        - name: nats
          secret: {secretName: {{ quote . }}}
        {{- end }}
        {{- if and $hasData (not .Values.persistence.enabled) }}
        - name: data
          emptyDir: {}
        {{- end }}
  {{- if and $hasData .Values.persistence.enabled }}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ .Values.persistence.size | quote }}}
  {{- end }}
