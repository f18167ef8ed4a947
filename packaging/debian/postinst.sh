#!/bin/sh
# A first install starts nothing, since memcached may still have the port.
set -e
if [ "$1" = configure ] && ! getent passwd _corecache >/dev/null; then
    useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin _corecache
fi
if [ "$1" = configure ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
    systemctl try-restart corecache.service corecache-proxy.service || true
fi
