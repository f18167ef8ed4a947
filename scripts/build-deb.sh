#!/usr/bin/env bash
# Builds a .deb and prints its path. Needs dpkg-dev.
# Usage: scripts/build-deb.sh [BINARY [DIRECTORY]]
# corecache-ctl and corecache-proxy must lie beside BINARY.
# By default it packs a new release build into target/debian. DEB_MAINTAINER sets that field.
set -euo pipefail
umask 022

binary=${1:+$(realpath -e "$1")}
out=${2:+$(realpath -m "$2")}
cd "$(dirname "$0")/.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
out=${out:-$target/debian}
if [[ -z $binary ]]; then
    cargo build --locked --release --bin corecache --bin corecache-ctl --bin corecache-proxy
    binary=$target/release/corecache
fi
ctl=$(realpath -e "$(dirname "$binary")/corecache-ctl")
proxy=$(realpath -e "$(dirname "$binary")/corecache-proxy")

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root

# Writes standard input to a path in the package.
put() {
    mkdir -p "$(dirname "$root/$1")"
    cat >"$root/$1"
}

install -D --strip "$binary" "$root/usr/bin/corecache"
install -D --strip "$ctl" "$root/usr/bin/corecache-ctl"
install -D --strip "$proxy" "$root/usr/bin/corecache-proxy"
put etc/corecache-proxy.toml <packaging/corecache-proxy.toml
put usr/lib/systemd/system/corecache-proxy.service <packaging/corecache-proxy.service
"$proxy" --man | gzip -9n | put usr/share/man/man1/corecache-proxy.1.gz
put etc/corecache.conf <packaging/corecache.conf
put usr/lib/systemd/system/corecache.service <packaging/corecache.service
put usr/lib/systemd/system/corecache.socket <packaging/corecache.socket
put usr/share/doc/corecache/copyright <LICENSE
install -m 644 docs/*.md "$root/usr/share/doc/corecache"
cp -r --no-preserve=mode docs/examples "$root/usr/share/doc/corecache"
"$binary" --generate man | gzip -9n | put usr/share/man/man1/corecache.1.gz
"$binary" --generate bash | put usr/share/bash-completion/completions/corecache
"$binary" --generate zsh | put usr/share/zsh/vendor-completions/_corecache
"$binary" --generate fish | put usr/share/fish/vendor_completions.d/corecache.fish

# dpkg-shlibdeps insists on a source package around it.
mkdir "$work/debian"
touch "$work/debian/control"
depends=$(cd "$work" && dpkg-shlibdeps -O "$binary" "$ctl" "$proxy")
version=$("$binary" --version)
version=${version#corecache }
architecture=$(dpkg --print-architecture)
kibibytes=$(du -sk "$root" | cut -f1)

put DEBIAN/control <<CONTROL
Package: corecache
Version: $version
Architecture: $architecture
Maintainer: ${DEB_MAINTAINER:-corecache maintainers}
Installed-Size: $kibibytes
Depends: ${depends#shlibs:Depends=}, passwd
Section: web
Priority: optional
Description: thread-per-core memcached replacement
 An in-memory cache that speaks memcached's protocols and takes its flags.
 corecache-ctl inspects, checks and warms corecache and memcached servers.
 corecache-proxy spreads the keys of any client over a pool of them.
CONTROL
printf '%s\n' /etc/corecache.conf /etc/corecache-proxy.toml | put DEBIAN/conffiles
for script in postinst prerm postrm; do
    install "packaging/debian/$script.sh" "$root/DEBIAN/$script"
done

mkdir -p "$out"
package=$out/corecache_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
