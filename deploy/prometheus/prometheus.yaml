global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  # The alert rules look for this job's name.
  - job_name: edged
    authorization:
      credentials_file: /tmp/edged-admin-token
    static_configs:
      - targets: ["node1:9180", "node2:9180", "node3:9180"]
    relabel_configs:
      - source_labels: [__address__]
        regex: "(.+):9180"
        target_label: instance
