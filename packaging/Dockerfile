# Untested: no check builds this image. From the top of the repository:
#   docker build -f packaging/Dockerfile -t corecache .
FROM rust:1-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock LICENSE README.md ./
COPY benches benches
COPY src src
RUN cargo build --locked --release --bin corecache --bin corecache-ctl \
    && strip target/release/corecache target/release/corecache-ctl

FROM debian:bookworm-slim
COPY --from=build /src/target/release/corecache /src/target/release/corecache-ctl /usr/local/bin/
# Numeric, so that Kubernetes can tell that it is not root.
USER 11211:11211
# A container's loopback is out of its clients' reach. -l overrides this.
ENV CORECACHE_LISTEN=0.0.0.0
EXPOSE 11211
ENTRYPOINT ["corecache"]
