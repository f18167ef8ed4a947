apiVersion: v2
name: corecache
description: A thread-per-core memcached replacement for Linux
type: application
version: 0.2.0
appVersion: 0.2.0
keywords: [cache, memcached]
