#!/bin/sh
# Builds corecache, and measures two regions on loopback. Needs nats-server.
# Try --help, and see docs/benchmarks.md.
exec "$(dirname -- "$0")/run-bench.sh" regions "$@"
