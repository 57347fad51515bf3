# Put in your own targets, and then run:
# prometheus --config.file deploy/prometheus/prometheus.yml
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: fairmesh
    static_configs:
      - targets: ["127.0.0.1:8080"] # A service, or each of the serving devices.
    # For a target that is not on loopback:
    # scheme: https
    # authorization:
    #   credentials_file: /etc/prometheus/fairmesh.token
    # tls_config:
    #   ca_file: /etc/prometheus/fairmesh.pem
