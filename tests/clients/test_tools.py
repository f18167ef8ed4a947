"""libmemcached's conformance test, and memcached's own `memcached-tool`."""

import re
import subprocess
import time
from contextlib import closing

from pymemcache import Client

from server import HOST, PATIENCE, Server, run

TOOL = "/usr/share/memcached/scripts/memcached-tool"


def test_memccapable_passes_all_that_memcached_does(server: Server) -> None:
    command = ["memccapable", "-h", HOST, "-p", str(server.port), "-t", str(PATIENCE), "-v"]
    result = subprocess.run(command, stdout=subprocess.PIPE, timeout=3 * PATIENCE, check=False)
    output = result.stdout.decode()
    passed = set(re.findall(r"((?:ascii|binary)(?: \w+)+) +\[pass\]", output))
    # These expect an error text that memcached no longer sends.
    outdated = {"ascii delete", "ascii delete noreply"}
    assert len(passed | outdated) == 54, output


def fill(server: Server, items: dict[str, str], expire: int = 0) -> None:
    with closing(Client(server.address, default_noreply=False)) as client:
        assert client.set_many(items, expire, flags=5) == []


def test_tool_displays_each_size_class(server: Server) -> None:
    fill(server, {f"small{n}": "v" for n in range(10)} | {"large": "v" * 5000})
    _, *rows = [line.split() for line in run(TOOL, server, "display").splitlines()]
    counts = [int(count) for _id, _size, _age, _pages, count, _full, _, _, _ in rows]
    assert [count for count in counts if count > 0] == [10, 1]


def test_tool_lists_stats_and_settings(server: Server) -> None:
    fill(server, {"a": "1", "b": "2"})
    assert re.search(r"^ *curr_items +2\s*$", run(TOOL, server, "stats"), re.MULTILINE)
    assert re.search(r"^ *num_threads +4\s*$", run(TOOL, server, "settings"), re.MULTILINE)


def test_tool_dumps_every_item(server: Server) -> None:
    items = {f"a/b:%{n}": str(n) * (1 + n % 40) for n in range(500)}
    deadline = int(time.time()) + 5000
    fill(server, items)
    fill(server, {"expiring": "v"}, deadline)
    dump = re.findall(r"add (\S+) 5 (\d+) \d+\r\n(.*)\r\n", run(TOOL, server, "dump"))
    expected = [(key, "0", value) for key, value in items.items()]
    assert sorted(dump) == sorted([*expected, ("expiring", str(deadline), "v")])
