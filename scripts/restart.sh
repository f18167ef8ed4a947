#!/bin/sh
# Times the save and the load of -e, with and without encryption. See docs/performance.md.
# Usage: scripts/restart.sh [ITEMS [THREADS [DIRECTORY]]]
# BIN names a directory with built programs; otherwise they are built.
set -eu

items="${1:-4000000}"
threads="${2:-1}"
if [ -z "${BIN:-}" ]; then
    root="$(dirname -- "$0")/.."
    cargo build --release --locked --manifest-path "$root/Cargo.toml" --bins
    BIN="${CARGO_TARGET_DIR:-$root/target}/release"
fi
work="$(mktemp -d -p "${3:-/dev/shm}")"
pid=
trap '[ -z "$pid" ] || kill -KILL "$pid"; rm -rf "$work"' EXIT
trap 'exit 1' INT TERM

start() {
    : >"$work/log"
    "$BIN/corecache" -l 127.0.0.1:0 -t "$threads" -m $((items / 8000 + 64)) -e "$work/cache" \
        --memory-file-key "$work/keys" 2>"$work/log" &
    pid=$!
    until grep -q ' listening on ' "$work/log"; do
        kill -0 "$pid" 2>/dev/null || { cat "$work/log" >&2; pid=; exit 1; }
        sleep 0.1
    done
}

stop() {
    kill -TERM "$pid"
    wait "$pid"
    pid=
    awk -v mode="$1" '/^(saved|loaded) / {
        cpu = $(NF - 3); sub(/\(/, "", cpu)
        printf "%s: %s, %.1fM items per CPU second\n", mode, $0, $2 / (cpu + 0.0001) / 1e6
    }' "$work/log"
}

echo none >"$work/keys"
start
address="$(sed -n 's/.* listening on \([^ ,]*\).*/\1/p' "$work/log")"
"$BIN/corecache-bench" -s "$address" -k "$items" --value-size 32 -c 4 -d 10ms --warmup 0 \
    --timeout 60s >/dev/null
stop plain
start
stop plain

key="$(od -An -v -N32 -tx1 /dev/urandom | tr -d ' \n')"
printf '%s\nnone\n' "$key" >"$work/keys"
start
stop encrypted >/dev/null
start
stop encrypted
