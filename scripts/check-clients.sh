#!/usr/bin/env bash
# Runs real clients and tools against a server. On Debian it installs them first.
#
# usage: scripts/check-clients.sh [SERVER_BINARY [PYTEST_ARGUMENT...]]
set -euo pipefail

SERVER_BINARY=
if (($# > 0)); then
    SERVER_BINARY=$(realpath -e "$(command -v "$1" || echo "$1")")
    shift
fi
cd "$(dirname "$0")/.."
if [[ -z $SERVER_BINARY ]]; then
    cargo build --locked --bin corecache
    SERVER_BINARY=$(realpath -e "${CARGO_TARGET_DIR:-target}/debug/corecache")
fi
export SERVER_BINARY

# The memcached package has memcached-tool.
scripts/install-debian-packages.sh \
    libmemcached-tools memcached openssl php-cli php-memcached python3-venv ruby ruby-dalli

venv=$PWD/target/clients-venv
requirements=tests/clients/requirements.txt
if ! cmp -s "$requirements" "$venv/installed.txt"; then
    /usr/bin/python3 -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet --requirement "$requirements"
    cp "$requirements" "$venv/installed.txt"
fi

cd tests/clients
"$venv/bin/ruff" check --no-cache
"$venv/bin/ruff" format --no-cache --check
for file in php/*.php; do
    php -l "$file"
done
for file in ruby/*.rb; do
    # A warning does not change the exit status.
    ruby -wc "$file" 2>&1 | diff <(echo 'Syntax OK') -
done
"$venv/bin/pytest" "$@"
