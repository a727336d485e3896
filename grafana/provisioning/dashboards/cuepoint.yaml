apiVersion: 1
providers:
  - name: Cuepoint
    folder: Cuepoint
    type: file
    options:
      path: /etc/grafana/dashboards
