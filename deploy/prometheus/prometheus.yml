global:
  # Short, so that a transfer of a few seconds shows. 15s is plenty for daemons left running.
  scrape_interval: 2s
  evaluation_interval: 10s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: flyprac
    file_sd_configs:
      - files: [/etc/flyprac-targets.yml]
    relabel_configs:
      - source_labels: [__address__]
        regex: "(.*):[0-9]+"
        target_label: instance
