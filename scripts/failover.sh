#!/bin/sh
# Builds corecache and measures hits and latency while a node dies: through its Rust client, and
# through its proxy with pymemcache. PYTHON names a Python that has pymemcache; otherwise one is set
# up under target/. Try --help, and see docs/benchmarks.md.
set -eu
root=$(dirname -- "$0")/..

if [ -z "${PYTHON:-}" ]; then
    venv=${CARGO_TARGET_DIR:-$root/target}/failover-venv
    PYTHON=$venv/bin/python
    if ! "$PYTHON" -c 'import pymemcache' 2>/dev/null; then
        python3 -m venv --clear "$venv"
        "$venv/bin/pip" install --quiet "$(grep '^pymemcache==' "$root/tests/clients/requirements.txt")"
    fi
fi
exec "$root/scripts/run-bench.sh" failover --python "$PYTHON" "$@"
