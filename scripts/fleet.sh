#!/usr/bin/env bash
# The fleet's checks that `cargo test` leaves out.
#   namespaces  partitions and packet loss between network namespaces; needs root
#   figures     the times in docs/performance.md
set -euo pipefail
cd "$(dirname "$0")/.."

case "${1:-}" in
namespaces)
    missing=()
    command -v ip >/dev/null || missing+=(iproute2)
    command -v nft >/dev/null || missing+=(nftables)
    scripts/install-debian-packages.sh "${missing[@]}"
    cargo test --locked --test server fleet::namespaces -- --ignored
    ;;
figures)
    for target in --test=server --lib; do
        cargo test --locked --quiet "$target" figures::measure -- --ignored --nocapture
        echo "load average: $(cut -d ' ' -f 1 /proc/loadavg)"
    done
    ;;
*)
    echo "usage: $0 namespaces|figures" >&2
    exit 64
    ;;
esac
