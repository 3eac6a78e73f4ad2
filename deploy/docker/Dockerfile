# From the repository's root: docker build -f deploy/docker/Dockerfile -t gatewright .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo build --release --locked --package gatewright \
    && install --strip target/release/gatewright /usr/local/bin/gatewright

FROM debian:bookworm-slim
RUN groupadd --gid 10001 gatewright \
    && useradd --uid 10001 --gid 10001 --no-create-home --shell /usr/sbin/nologin gatewright \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/gatewright /var/cache/gatewright
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /usr/local/bin/gatewright /usr/local/bin/
COPY deploy/docker/gateway.toml /etc/gatewright/

USER 10001:10001
# Every command looks for gateway.toml here.
WORKDIR /etc/gatewright
ENV XDG_CACHE_HOME=/var/cache/gatewright
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["gatewright", "status"]
ENTRYPOINT ["gatewright"]
CMD ["run"]
