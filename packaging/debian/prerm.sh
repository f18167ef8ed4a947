#!/bin/sh
set -e
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
    systemctl disable --now corecache.socket corecache.service corecache-proxy.service || true
fi
