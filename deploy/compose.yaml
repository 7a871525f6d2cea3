# PostgreSQL, NATS and a relay, for trying pg-tide out: docker compose -f deploy/compose.yaml up
name: pg-tide

x-relay: &relay
  build: ..
  environment:
    PG_TIDE_POSTGRES_URL: postgres://postgres:example@postgres/shop

services:
  postgres:
    image: postgres:17
    command: [postgres, -c, wal_level=logical, -c, max_slot_wal_keep_size=10GB]
    environment:
      POSTGRES_DB: shop
      POSTGRES_PASSWORD: example
    ports: ["127.0.0.1:5432:5432"]
    healthcheck:
      # Over TCP, since the image's first, temporary server listens only on its socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, postgres]
      interval: 1s
      retries: 60

  # Pipelines reach it as nats://nats:4222.
  nats:
    image: nats:2
    command: [--jetstream]
    ports: ["127.0.0.1:4222:4222"]

  init:
    <<: *relay
    command: [init]
    depends_on:
      postgres: {condition: service_healthy}

  relay:
    <<: *relay
    restart: unless-stopped
    stop_grace_period: 40s
    ports: ["127.0.0.1:9090:9090"]
    depends_on:
      init: {condition: service_completed_successfully}
