#!/usr/bin/env bash
# Checks the manual's links and length, and runs its `console` blocks with the programs in BIN_DIR.
# On Debian it first installs the tools that those use. CONTRIBUTING.md has the rules for a block.
#
# usage: scripts/check-docs.sh BIN_DIR [PAGE...]
set -euo pipefail

if (($# == 0)); then
    echo "usage: $0 BIN_DIR [PAGE...]" >&2
    exit 64
fi
scripts=$(dirname "$0")

"$scripts/install-debian-packages.sh" curl iproute2 memcached nats-server netcat-openbsd \
    openssl python3 util-linux
export PATH=$PATH:/usr/sbin
exec /usr/bin/python3 -B "$scripts/../tests/docs/check.py" "$@"
