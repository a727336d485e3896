# For compose.yaml. Sidecars belong in a job whose name has "cuepoint" too.
global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [rules/alerts.yaml]
scrape_configs:
  - job_name: cuepoint
    static_configs:
      - targets: ["demo:9470"]
