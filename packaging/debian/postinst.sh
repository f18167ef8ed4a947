#!/bin/sh
# A first install starts nothing, since memcached may still have the port.
set -e
if [ "$1" = configure ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
    systemctl try-restart corecache.service || true
fi
