#!/usr/bin/env bash
# Lints and renders the Helm chart, and runs its pods with the programs in BIN_DIR. It needs root, but no cluster.
# It first installs its tools: helm from conda-forge unless that is on PATH, and the rest from Debian and PyPI.
#
# usage: scripts/check-helm.sh BIN_DIR [PYTEST_ARGUMENT...]
set -euo pipefail

HELM_VERSION=4.2.0

if (($# == 0)); then
    echo "usage: $0 BIN_DIR [PYTEST_ARGUMENT...]" >&2
    exit 64
fi
set -- "$1/corecache" "${@:2}"
# shellcheck source=scripts/pytest-setup.sh
source "$(dirname "$0")/pytest-setup.sh"

scripts/install-debian-packages.sh bubblewrap iproute2 mount openssl python3-venv util-linux
PATH=$PATH:/usr/sbin
if ! command -v helm >/dev/null; then
    prefix=$PWD/target/helm-$HELM_VERSION
    if [[ ! -x $prefix/bin/helm ]]; then
        micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge \
            "kubernetes-helm=$HELM_VERSION"
    fi
    PATH=$prefix/bin:$PATH
fi
use_venv "$PWD/target/helm-venv" tests/helm/requirements.txt

cd tests/helm
settings=../clients/pyproject.toml
ruff check --no-cache --config "$settings" .
ruff format --no-cache --config "$settings" --check .
mypy --config-file "$settings" --no-warn-unused-configs .
# The pods listen on fixed ports of every address. They all end with pytest, which has process ID 1 there.
PYTHONDONTWRITEBYTECODE=1 unshare --net --mount --pid --kill-child --mount-proc \
    pytest --config-file "$settings" --rootdir . --quiet "$@"
