#!/usr/bin/env bash
# Installs corecache from the .deb and by `cargo install --git`, sees each serve, and removes it.
# For CI: needs root on Debian. It uses debug builds, and cargo installs the last commit.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    echo "check-packages: $*" >&2
    exit 1
}

((EUID == 0)) || fail "installing a package needs root"
[[ ! -e /usr/bin/corecache && ! -e /etc/corecache.conf ]] ||
    fail "corecache is installed here, and this check would purge it"

missing=()
command -v systemd-analyze >/dev/null || missing+=(systemd)
command -v dpkg-shlibdeps >/dev/null || missing+=(dpkg-dev)
command -v git >/dev/null || missing+=(git)
if ((${#missing[@]} > 0)); then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
fi

target=${CARGO_TARGET_DIR:-target}
work=$(mktemp -d)
clean_up() {
    [[ ! -s $work/pid ]] || kill "$(<"$work/pid")" || true
    [[ ! -e /etc/corecache.conf ]] || dpkg --purge corecache
    rm -rf "$work"
}
trap clean_up EXIT

# Starts the command on a free loopback port, stores and fetches a value, reads it with the
# corecache-ctl beside it, also through the proxy, and stops it.
serves() {
    MEMCACHED_PORT_FILENAME=$work/ports "$@" -l 127.0.0.1 -p -1 -d -P "$work/pid"
    local port reply
    read -r _ _ port <"$work/ports"
    exec 3<>"/dev/tcp/127.0.0.1/$port"
    printf 'set k 0 0 2\r\nhi\r\nget k\r\nquit\r\n' >&3
    reply=$(timeout 30 tr -d '\r' <&3)
    exec 3<&-
    [[ $reply == $'STORED\nVALUE k 0 2\nhi\nEND' ]] || fail "$1 answered: $reply"
    [[ $("$1-ctl" -s "127.0.0.1:$port" get k) == hi ]] || fail "$1-ctl did not read the value"
    timeout 60 "$1-proxy" -l "$work/proxy.sock" --node "127.0.0.1:$port" &
    local proxy=$!
    for _ in {1..300}; do
        reply=$("$1-ctl" -s "$work/proxy.sock" get k 2>/dev/null) && break
        sleep 0.1
    done
    kill "$proxy"
    wait "$proxy" || true
    [[ $reply == hi ]] || fail "$1-proxy did not pass the value on"
    kill "$(<"$work/pid")"
    for _ in {1..300}; do
        [[ -e $work/pid ]] || return 0
        sleep 0.1
    done
    fail "$1 did not stop"
}

cargo install --locked --debug --git "file://$PWD" --rev "$(git rev-parse HEAD)" \
    --config profile.dev.package.corecache.opt-level=0 \
    --target-dir "$target" --root "$work/cargo" corecache
serves "$work/cargo/bin/corecache"
package=$(scripts/build-deb.sh "$work/cargo/bin/corecache" "$work")
cargo uninstall --root "$work/cargo" corecache

dpkg --install "$package"
# It only warns of a directive that it cannot read. Slim images drop man pages.
complaints=$(systemd-analyze verify --man=no /usr/lib/systemd/system/corecache{.service,.socket,-proxy.service} 2>&1) ||
    fail "the unit is invalid: $complaints"
[[ $complaints != *corecache* ]] || fail "the unit has faults: $complaints"
user=$(sed -n 's/^User=//p' /usr/lib/systemd/system/corecache.service)
getent passwd "$user" >/dev/null || fail "the package did not make the unit's user"
sed 's/^# -/-/' /etc/corecache.conf >"$work/all.conf"
corecache --config "$work/all.conf" --check || fail "the config file's own recipes fail the check"
sed 's/^# replicas/replicas/' /etc/corecache-proxy.toml >"$work/all.toml"
corecache-proxy --config "$work/all.toml" --check || fail "the proxy's file fails the check"
dpkg-deb --contents "$package" | grep -c man1/corecache-proxy.1.gz >/dev/null || fail "the proxy has no man page"
serves /usr/bin/corecache --config /etc/corecache.conf
dpkg --purge corecache
[[ ! -e /usr/bin/corecache && ! -e /etc/corecache.conf ]] || fail "the purge left files behind"
echo "check-packages: both installs serve"
