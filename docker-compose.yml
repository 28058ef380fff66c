# A coordinator and five nodes. docs/operations.md explains scaling, secrets and backups.

x-member: &member
  build:
    context: .
    dockerfile: deploy/Dockerfile
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
  entrypoint: [compose-start]
  volumes:
    - data:/data
    - secrets:/secrets
  environment:
    # Not a flag, so that `docker compose exec node gossipd ...` has the token too.
    GOSSIPD_API_TOKEN_FILE: /secrets/api.token
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  coordinator:
    <<: *member
    command: >-
      coordinator --bind 0.0.0.0:7950 --api 0.0.0.0:7951 --key-file /secrets/cluster.key
    ports:
      - "127.0.0.1:${DASHBOARD_PORT:-7951}:7951"

  node:
    <<: *member
    # `node` resolves to every replica, so a node can join while the coordinator is down.
    command: >-
      node --bind 0.0.0.0:7950 --api 0.0.0.0:7951 --key-file /secrets/cluster.key
      --join coordinator:7950 --join node:7950
    ports:
      - "127.0.0.1::7951"
    deploy:
      replicas: 5

volumes:
  data:
  secrets:
