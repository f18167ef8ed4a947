#!/bin/sh
# Builds corecache and compares its density and misses with memcached's.
# Try --help, and see docs/benchmarks.md.
exec "$(dirname -- "$0")/run-bench.sh" memory "$@"
