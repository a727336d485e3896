apiVersion: v2
name: cuepoint
description: Caching decisions for video CDN edges
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
keywords: [cdn, cache, video, grpc]
