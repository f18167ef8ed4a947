# shellcheck shell=bash
# Sourced by the checks that run pytest against a server. It takes their first argument, if any, as
# the server and otherwise builds one, exports SERVER_BINARY, and moves to the repository's root.

SERVER_BINARY=
if (($# > 0)); then
    SERVER_BINARY=$(realpath -e "$(command -v "$1" || echo "$1")")
    shift
fi
cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
if [[ -z $SERVER_BINARY ]]; then
    cargo build --locked --bin corecache --bin corecache-proxy
    SERVER_BINARY=$(realpath -e "${CARGO_TARGET_DIR:-target}/debug/corecache")
fi
export SERVER_BINARY

# usage: use_venv DIRECTORY REQUIREMENTS [PIP_ARGUMENT...]
# Puts the environment on PATH, and first rebuilds it if the requirements have changed.
use_venv() {
    local venv=$1 requirements=$2
    shift 2
    if ! cmp -s "$requirements" "$venv/installed.txt"; then
        /usr/bin/python3 -m venv --clear "$venv"
        "$venv/bin/pip" install --quiet "$@" --requirement "$requirements"
        cp "$requirements" "$venv/installed.txt"
    fi
    PATH=$venv/bin:$PATH
}
