#!/bin/sh
# Builds corecache and measures hits and latency through its client while a node dies.
# Try --help, and see docs/benchmarks.md.
exec "$(dirname -- "$0")/run-bench.sh" failover "$@"
