#!/bin/sh
# Runs the tests that reach unsafe code under AddressSanitizer. Needs a nightly toolchain.
# Arguments go to cargo test, as --no-default-features --features server does. See docs/testing.md.
set -eu
cd "$(dirname -- "$0")/.."

# Naming the target keeps the sanitizer out of build scripts and macros.
target="$(rustc +nightly --print host-tuple)"
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-target}/asan"
export RUSTFLAGS="-Zsanitizer=address -Cforce-frame-pointers=yes"

# Tests do not all look at how their server ended, so every process reports to a file.
reports="$(mktemp -d)"
trap 'rm -rf "$reports"' EXIT
export ASAN_OPTIONS="log_path=$reports/asan:detect_stack_use_after_return=1"
# Without it, a kernel that refuses io_uring would pass by skipping the rings.
export CI=true

status=0
run() {
    cargo +nightly test --locked --no-fail-fast --target "$target" "$@" || status=1
}

run "$@" --lib
# The tests left out measure memory or time, or are about flags and wording.
run "$@" --test server -- closing:: concurrency:: flash::every_ lifecycle:: pipelines:: steering:: tls:: udp:: \
    unix:: values:: watch:: write_order:: --skip stays_within_the_budget
run "$@" --test bench --test bench_server

if [ -n "$(ls -A "$reports")" ]; then
    cat "$reports"/*
    status=1
fi
exit "$status"
