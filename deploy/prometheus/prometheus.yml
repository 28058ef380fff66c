# Scrapes the cluster of docker-compose.yml, from a container on its network.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: gossipd
    authorization:
      credentials_file: /secrets/api.token
    dns_sd_configs:
      - names: [coordinator, node] # under Kubernetes: gossipd-peers.NAMESPACE.svc.cluster.local
        type: A
        port: 7951
