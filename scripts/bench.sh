#!/bin/sh
# Builds corecache and measures it beside memcached. Try --help, and see docs/benchmarks.md.
set -eu

root="$(dirname -- "$0")/.."
manifest="$root/Cargo.toml"
cargo build --profile "${PROFILE:-release}" --locked --manifest-path "$manifest" --bins
exec cargo run --profile "${PROFILE:-release}" --locked --quiet --manifest-path "$manifest" --bin corecache-bench -- \
    compare --report "$root/target/bench" "$@"
