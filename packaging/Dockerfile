# Untested: no check builds this image. From the top of the repository:
#   docker build -f packaging/Dockerfile -t corecache .
FROM rust:1-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock LICENSE README.md ./
COPY benches benches
COPY docs/examples docs/examples
COPY src src
RUN cargo build --locked --release --bin corecache --bin corecache-ctl --bin corecache-proxy \
    && cd target/release \
    && install -D --strip -t /programs corecache corecache-ctl corecache-proxy

FROM debian:bookworm-slim
COPY --from=build /programs /usr/local/bin
# Numeric, so that Kubernetes can tell that it is not root.
USER 11211:11211
# A container's loopback is out of its clients' reach. -l overrides this.
ENV CORECACHE_LISTEN=0.0.0.0
EXPOSE 11211
# For the proxy: --entrypoint corecache-proxy IMAGE -l 0.0.0.0 --node HOST
ENTRYPOINT ["corecache"]
