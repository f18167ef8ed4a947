//! A thread-per-core memcached replacement for Linux.
