"""What Prometheus's memcached_exporter 0.16 demands before it reports `memcached_up 1`.

Debian 12 does not package the exporter, so this restates its rules instead of running it.
"""

import re
import socket
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing

import pytest
from pymemcache import Client

from server import PATIENCE, Server

NUMBER = r"\d+(\.\d+)?"
# The exporter skips these if they are absent, but the usual dashboards are built on them.
GRAPHED = """
    uptime time bytes limit_maxbytes curr_items total_items bytes_read bytes_written evictions
    reclaimed curr_connections total_connections rejected_connections listen_disabled_num
    accepting_conns total_malloced cmd_flush get_hits get_misses delete_hits delete_misses
    incr_hits incr_misses decr_hits decr_misses touch_hits touch_misses
"""


@pytest.fixture(autouse=True)
def traffic(server: Server) -> None:
    """Three sets, and a compare-and-swap with each outcome."""
    with closing(Client(server.address, default_noreply=False)) as client:
        client.set_many({"small": "v", "medium": "v" * 5000, "large": "v" * 900_000})
        _, token = client.gets("small")
        outcomes = [client.cas(key, "w", token) for key in ["small", "small", "absent"]]
        assert outcomes == [True, False, None]


def page(server: Server, command: str) -> Iterator[tuple[str, str]]:
    with socket.create_connection(server.address, PATIENCE) as wire, wire.makefile("rb") as lines:
        wire.sendall(f"{command}\r\n".encode())
        for line in iter(lines.readline, b"END\r\n"):
            prefix, name, value = line.decode().split(" ", 2)
            assert prefix == "STAT"
            yield name, value.strip()


def scrape(server: Server) -> tuple[dict[str, str], list[dict[str, str]], list[dict[str, str]]]:
    """The overall, slab and item statistics. Only the colons in a name tell which it is."""
    overall, slabs, items = {}, defaultdict(dict), defaultdict(dict)
    for command in ["stats", "stats slabs", "stats items"]:
        for name, value in page(server, command):
            match name.split(":"):
                case [name]:
                    overall[name] = value
                case [class_id, name]:
                    slabs[int(class_id)][name] = value
                case [_, class_id, name]:
                    items[int(class_id)][name] = value
    return overall, list(slabs.values()), list(items.values())


def test_overall_stats(server: Server) -> None:
    overall, _, _ = scrape(server)
    assert overall["version"]
    required = ["cmd_set", "cas_hits", "cas_misses", "cas_badval"]
    assert [overall[name] for name in required] == ["6", "1", "1", "1"]
    for name in ["rusage_user", "rusage_system"]:
        assert re.fullmatch(r"\d+\.\d{6}", overall[name]), name
    assert [name for name in GRAPHED.split() if name not in overall] == []
    words = {name for name, value in overall.items() if not re.fullmatch(NUMBER, value)}
    own = {"corecache_version", "eviction_order"}
    assert words <= own | {"version", "libevent", "slab_reassign_last_busy_status"}


def test_stats_of_each_class(server: Server) -> None:
    _, slabs, items = scrape(server)
    for stats in slabs + items:
        assert all(re.fullmatch(NUMBER, value) for value in stats.values()), stats
    assert sum(int(stats["number"]) for stats in items) == 3
    # The exporter publishes this difference as a counter.
    sets = [
        int(slab["cmd_set"]) - int(slab["cas_hits"]) - int(slab["cas_badval"]) for slab in slabs
    ]
    assert min(sets) >= 0
    assert sum(sets) >= 3


def test_settings(server: Server) -> None:
    settings = dict(page(server, "stats settings"))
    assert settings["maxconns"] == "1024"
    assert settings.get("lru_maintainer_thread", "no") in {"yes", "no"}
    numbers = "lru_crawler_sleep lru_crawler_tocrawl hot_lru_pct warm_lru_pct"
    for name in [*numbers.split(), "hot_max_factor", "warm_max_factor"]:
        assert re.fullmatch(NUMBER, settings.get(name, "0")), name
