FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /usr/local

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /usr/local/bin/pg-tide /usr/local/bin/pg-tide
USER 65534:65534
# A container's loopback cannot be reached from outside it.
ENV PG_TIDE_METRICS_ADDR=0.0.0.0:9090 PG_TIDE_WEBHOOK_BIND=0.0.0.0
EXPOSE 9090
ENTRYPOINT ["pg-tide"]
CMD ["stream"]
