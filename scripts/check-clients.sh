#!/usr/bin/env bash
# Runs real clients and tools against a server, and through the proxy beside it. On Debian it installs them first.
#
# usage: scripts/check-clients.sh [SERVER_BINARY [PYTEST_ARGUMENT...]]
set -euo pipefail

# shellcheck source=scripts/pytest-setup.sh
source "$(dirname "$0")/pytest-setup.sh"

# The memcached package has memcached-tool.
scripts/install-debian-packages.sh \
    libmemcached-tools memcached nutcracker openssl php-cli php-memcached python3-venv ruby ruby-dalli

use_venv "$PWD/target/clients-venv" tests/clients/requirements.txt

cd tests/clients
sources=(../../docs/examples/routers ../../src/bench/failover ../docs)
ruff check --no-cache --config pyproject.toml . "${sources[@]}"
ruff format --no-cache --config pyproject.toml --check . "${sources[@]}"
mypy "${sources[@]}"
for file in php/*.php; do
    php -l "$file"
done
for file in ruby/*.rb; do
    # A warning does not change the exit status.
    ruby -wc "$file" 2>&1 | diff <(echo 'Syntax OK') -
done
pytest "$@"
# The clients once more, through the proxy. The other tests are of routers and fleets.
proxy=$(dirname "$SERVER_BINARY")/corecache-proxy
if (($# == 0)) && [[ -x $proxy ]]; then
    PROXY_BINARY=$proxy pytest test_{bmemcached,django,meta_memcache,php_and_ruby,pymemcache,python_memcached,tools}.py
fi
