#!/bin/sh
# Fuzzes the targets named, or all, for FUZZ_SECONDS each (default 60). Needs cargo-fuzz.
# See docs/testing.md.
set -eu
cd "$(dirname -- "$0")/.."

work="${CARGO_TARGET_DIR:-target}/fuzz"
# The same versions of all dependencies as the server has.
cp Cargo.lock tests/fuzz/Cargo.lock
# shellcheck disable=SC2046 # The names have no spaces.
[ $# -gt 0 ] || set -- $(cargo fuzz list --fuzz-dir tests/fuzz)

status=0
for target; do
    mkdir -p "$work/corpus/$target"
    cargo fuzz run --fuzz-dir tests/fuzz --target-dir "$work" --codegen-units 16 \
        --sanitizer none "$target" "$work/corpus/$target" "tests/fuzz/seeds/$target" \
        -- -dict=tests/fuzz/words.dict -max_len=1024 -timeout=20 -print_final_stats=1 \
        -entropic_scale_per_exec_time=1 -max_total_time="${FUZZ_SECONDS:-60}" || status=1
done
exit "$status"
