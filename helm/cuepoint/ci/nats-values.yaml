# Replicas, for the chart's tests.
replicas: 3
nats:
  url: nats://nats.example:4222/video
  copies: 1
  lease: 4s
  user: cuepoint
  existingSecret: nats
  secretKeys: {password_file: password}
tls:
  existingSecret: certificates
podDisruptionBudget: {enabled: true}
