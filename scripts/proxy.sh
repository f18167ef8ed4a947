#!/bin/sh
# Builds corecache, compares its proxy with twemproxy, and measures its client library.
# Try --help, and see docs/benchmarks.md.
exec "$(dirname -- "$0")/run-bench.sh" proxy "$@"
