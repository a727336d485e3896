# For the chart, to go with nginx-edge.yaml.
config:
  caches:
    default: {capacity: 40GiB, policy: balanced}
auth:
  edges:
    default: {add_videos: [cdn.example/], replace_videos: true}
