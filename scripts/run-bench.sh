#!/bin/sh
# Runs corecache-bench with these arguments.
# BIN names a directory with built programs; otherwise they are built.
set -eu

if [ -n "${BIN:-}" ]; then
    exec "$BIN/corecache-bench" "$@"
fi
manifest="$(dirname -- "$0")/../Cargo.toml"
cargo build --release --locked --manifest-path "$manifest" --bins
exec cargo run --release --locked --quiet --manifest-path "$manifest" --bin corecache-bench -- "$@"
