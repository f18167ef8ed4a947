#!/bin/sh
# Builds corecache and measures it beside memcached. Try --help, and see docs/benchmarks.md.
set -eu

manifest="$(dirname -- "$0")/../Cargo.toml"
cargo build --release --locked --manifest-path "$manifest" --bins
exec cargo run --release --locked --quiet --manifest-path "$manifest" --bin corecache-bench -- compare "$@"
