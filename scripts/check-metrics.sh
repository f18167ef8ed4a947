#!/usr/bin/env bash
# Checks --metrics, the alert rules and the dashboard's queries with promtool and Prometheus, and the
# status page with Chromium and linters. On Debian it fetches those first. Grafana is not run.
# corecache-proxy must lie beside the server.
#
# usage: scripts/check-metrics.sh [SERVER_BINARY [PYTEST_ARGUMENT...]]
set -euo pipefail

# shellcheck source=scripts/pytest-setup.sh
source "$(dirname "$0")/pytest-setup.sh"

packages=(chromium openssl python3-venv)
command -v npm >/dev/null || packages+=(npm)
scripts/install-debian-packages.sh "${packages[@]}"

tools=$PWD/target/metrics-tools
mkdir -p "$tools"
# Unpacked, because installing the package would enable its service for the next boot.
if [[ ! -x $tools/prometheus/usr/bin/promtool ]]; then
    (
        cd "$tools"
        apt-get download -qq prometheus || { apt-get update -qq && apt-get download -qq prometheus; }
        dpkg-deb --extract prometheus_*.deb prometheus
        rm prometheus_*.deb
    )
fi
cd tests/metrics
use_venv "$tools/venv" requirements.txt --no-compile
if ! cmp -s package.json "$tools/installed.json"; then
    cp package.json "$tools"
    npm install --prefix "$tools" --silent --ignore-scripts --no-audit --no-fund
    cp package.json "$tools/installed.json"
fi
PATH=$tools/prometheus/usr/bin:$tools/node_modules/.bin:$PATH

tsc --project tsconfig.json
biome check --error-on-warnings --config-path biome.json ../../src/admin/page
ruff check --no-cache
ruff format --no-cache --check
mypy .
pytest "$@"
