global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: volstream
    # Compose gives a service's name an address for each of its containers, so added workers are found.
    dns_sd_configs:
      - names: [feed, snapshot, calibrate, dashboard, notify]
        type: A
        port: 9464
        refresh_interval: 10s
