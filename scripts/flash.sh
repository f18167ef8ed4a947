#!/bin/sh
# Builds corecache and compares its flash tier with memcached's.
# Try --help, and see docs/benchmarks.md.
exec "$(dirname -- "$0")/run-bench.sh" flash "$@"
