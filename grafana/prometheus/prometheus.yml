global:
  scrape_interval: 1s
  evaluation_interval: 1s

rule_files:
  - alerts.yml

# Keep this job last: a lab and compose.yaml append its `authorization` if there is a token.
scrape_configs:
  - job_name: qoslab
    # `qoslab status --targets` prints this file. It gives each broker its area as `broker`.
    file_sd_configs:
      - files: [targets.json]
        refresh_interval: 5s
