"""Makes the calls of `corecache-bench failover` with pymemcache, as an application would.

It reads lines of `ID get|set|delete KEY [HEX]`, and answers `ID [HEX]` as each call ends.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

from pymemcache import MemcacheError, PooledClient

THREADS = 64
TIMEOUT_SECONDS = 30


def call(cache: PooledClient, line: str) -> None:
    number, verb, key, *value = line.split()
    found = None
    try:
        if verb == "get":
            found = cache.get(key)
        elif verb == "set":
            cache.set(key, bytes.fromhex(value[0]))
        else:
            cache.delete(key)
    except (MemcacheError, OSError):
        # The database has the row, so the application goes on.
        pass
    os.write(sys.stdout.fileno(), f"{number} {found.hex() if found else ''}\n".encode())


def main() -> None:
    cache = PooledClient(sys.argv[1], default_noreply=False, no_delay=True, timeout=TIMEOUT_SECONDS)
    with ThreadPoolExecutor(THREADS) as threads:
        for line in sys.stdin:
            threads.submit(call, cache, line)


if __name__ == "__main__":
    main()
