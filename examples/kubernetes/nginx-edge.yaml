# One nginx edge with its sidecar, for a release called "cuepoint" in the same namespace.
# An edge is one disk and one cache, so a second edge is a second copy of this, not a replica.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: edge
spec:
  serviceName: edge
  replicas: 1
  selector:
    matchLabels: {app: edge}
  template:
    metadata:
      labels: {app: edge}
    spec:
      automountServiceAccountToken: false
      # The sidecar reads and deletes nginx's files, so both run as nginx's user.
      securityContext: {runAsNonRoot: true, runAsUser: 101, runAsGroup: 101, fsGroup: 101}
      initContainers:
        - name: config
          image: cuepoint:0.1.0
          command:
            - sh
            - -c
            - >-
              cuepoint edge nginx --print-config --origin http://origin.example --max-size 48GiB
              > /etc/nginx/conf.d/cuepoint.conf
          securityContext: &locked
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/nginx/conf.d}
      containers:
        - name: nginx
          image: nginxinc/nginx-unprivileged:1.28
          securityContext: *locked
          ports: [{name: http, containerPort: 8080}]
          readinessProbe:
            tcpSocket: {port: http}
          volumeMounts:
            - {name: config, mountPath: /etc/nginx/conf.d, readOnly: true}
            - {name: cache, mountPath: /var/cache/nginx}
            - {name: tmp, mountPath: /tmp}
        # It has no readiness probe, since nginx serves without it.
        - name: sidecar
          image: cuepoint:0.1.0
          args: [edge, nginx, "--server=http://cuepoint:7470", "--metrics-listen=0.0.0.0:9471"]
          env:
            - name: CUEPOINT_TOKEN
              valueFrom:
                secretKeyRef: {name: cuepoint-tokens, key: edge-token-default}
          securityContext: *locked
          ports: [{name: metrics, containerPort: 9471}]
          volumeMounts:
            - {name: cache, mountPath: /var/cache/nginx}
      volumes:
        - {name: config, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: cache}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 55Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: edge
spec:
  selector: {app: edge}
  ports: [{name: http, port: 80, targetPort: http}]
