# A noisy network in one command: docker compose up --build
#
#   ./outbox > sender > shim1 > relay > shim2 > receiver > ./inbox        graphs: http://127.0.0.1:9090
#
# Set BER, BURST_BITS, LOSS, DELAY_MS, RATE or SCHEME in the environment: see docs/operating.md.
services:
  sender:
    extends: { file: deploy/docker/services.yml, service: sender }
    environment: { FLYPRAC_SEND_TO: "shim1:9000" }
    networks: [hop1]
  shim1:
    extends: { file: deploy/docker/services.yml, service: shim }
    environment: { FLYPRAC_SHIM_TO: "relay:9000", FLYPRAC_SHIM_SEED: "1" }
    networks: [hop1]
  relay:
    extends: { file: deploy/docker/services.yml, service: relay }
    environment: { FLYPRAC_RELAY_TO: "shim2:9000" }
    networks: [hop1, hop2]
  shim2:
    extends: { file: deploy/docker/services.yml, service: shim }
    environment: { FLYPRAC_SHIM_TO: "receiver:9000", FLYPRAC_SHIM_SEED: "2" }
    networks: [hop2]
  receiver:
    extends: { file: deploy/docker/services.yml, service: receiver }
    networks: [hop2]
  prometheus:
    extends: { file: deploy/docker/services.yml, service: prometheus }
    volumes: ["./deploy/prometheus/targets.yml:/etc/flyprac-targets.yml:ro"]
    networks: [hop1, hop2, published]

networks:
  hop1: { internal: true }
  hop2: { internal: true }
  published: {}
