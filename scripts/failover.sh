#!/bin/sh
# Builds corecache and measures hits and latency through its client while a node dies.
# Try --help, and see docs/benchmarks.md.
set -eu

manifest="$(dirname -- "$0")/../Cargo.toml"
cargo build --profile "${PROFILE:-release}" --locked --manifest-path "$manifest" --bins
exec cargo run --profile "${PROFILE:-release}" --locked --quiet --manifest-path "$manifest" --bin corecache-bench -- failover "$@"
