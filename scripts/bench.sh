#!/bin/sh
# Builds corecache and measures it beside memcached. Try --help, and see docs/benchmarks.md.
here="$(dirname -- "$0")"
exec "$here/run-bench.sh" compare --report "$here/../target/bench" "$@"
