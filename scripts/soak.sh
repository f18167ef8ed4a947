#!/bin/sh
# Builds corecache, checks its replies to mixed traffic, and reports the trend of its memory.
# Try --help, and see docs/testing.md.
exec "$(dirname -- "$0")/run-bench.sh" soak "$@"
