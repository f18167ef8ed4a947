"""Three nodes behind twemproxy, with docs/examples/routers/nutcracker.yml."""

import re
import shutil
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from pymemcache import Client, MemcacheServerError

from history import WrongValue
from nodes import Node, reserved_port
from outage import Cache, Outcome, kill_a_node_twice, overwrite_between_outages
from server import HOST, PATIENCE, end, launch

EXAMPLE = Path(__file__).parents[2] / "docs/examples/routers/nutcracker.yml"
ADDRESS = re.compile(r"127\.0\.0\.1:(\d+)")
Address = tuple[str, int]
Proxy = Callable[[str], Address]


@pytest.fixture
def proxy(nodes: list[Node], tmp_path: Path) -> Iterator[Proxy]:
    """Starts twemproxy on a configuration, with the example's addresses replaced."""

    def start(config: str) -> Address:
        port, stats_port = (stack.enter_context(reserved_port()) for _ in range(2))
        actual = {22121: port} | {11211 + n: node.address[1] for n, node in enumerate(nodes)}
        assert sorted(map(int, ADDRESS.findall(config))) == sorted(actual)
        file = tmp_path / "nutcracker.yml"
        file.write_text(ADDRESS.sub(lambda found: f"{HOST}:{actual[int(found[1])]}", config))
        command = [
            shutil.which("nutcracker") or "/usr/sbin/nutcracker",
            f"--conf-file={file}",
            f"--stats-addr={HOST}",
            f"--stats-port={stats_port}",
            # Debian's build has defaults for these under /var and /run.
            f"--output={tmp_path}/nutcracker.log",
            f"--pid-file={tmp_path}/nutcracker.pid",
        ]
        stack.callback(end, launch(command, (HOST, port)))
        return HOST, port

    with ExitStack() as stack:
        yield start


def connect(address: Address) -> Client:
    return Client(address, default_noreply=False, timeout=PATIENCE, no_delay=True)


def cache(address: Address) -> Cache:
    client = connect(address)
    return Cache(client.set, client.delete, client.get_many, client.add)


def test_no_wrong_value_while_a_node_dies_twice(nodes: list[Node], proxy: Proxy) -> None:
    address = proxy(EXAMPLE.read_text())
    kill_a_node_twice(nodes, lambda: cache(address), [Outcome.FAILED_READ, Outcome.FAILED_WRITE])


def test_ejection_serves_an_old_value(nodes: list[Node], proxy: Proxy) -> None:
    ejecting = "auto_eject_hosts: true\n  server_retry_timeout: 200"
    address = proxy(EXAMPLE.read_text().replace("auto_eject_hosts: false", ejecting))
    with pytest.raises(WrongValue, match="overwritten"):
        overwrite_between_outages(nodes, cache(address))


def test_the_classic_commands_pass(proxy: Proxy) -> None:
    with closing(connect(proxy(EXAMPLE.read_text()))) as client:
        assert client.add("k", "1")
        assert client.replace("k", "2")
        assert client.append("k", "3")
        assert client.prepend("k", "1")
        assert client.incr("k", 10) == 133
        assert client.decr("k", 1) == 132
        value, token = client.gets("k")
        assert value == b"132"
        assert client.cas("k", "new", token) is True
        assert client.cas("k", "late", token) is False
        assert client.touch("k", -1)
        assert client.get("k") is None


def test_a_refused_write_shifts_no_reply(proxy: Proxy) -> None:
    """Clients share the proxy's connection to a node, so a spare reply would reach another."""
    too_large = bytes(2 << 20)
    with closing(connect(proxy(EXAMPLE.read_text()))) as client:
        with pytest.raises(MemcacheServerError):
            client.set("k", too_large)
        client.set("k", too_large, noreply=True)
        client.set("k", "word", noreply=True)
        client.incr("k", 1, noreply=True)
        assert client.get("k") == b"word"


def test_other_commands_close_the_connection(proxy: Proxy) -> None:
    address = proxy(EXAMPLE.read_text())
    commands = ["mg k v", "md k", "mn", "gat 0 k", "gats 0 k", "stats", "config get cluster"]
    flushes = ["flush_all", "flush_prefix k", "flush_tag t"]
    binary_noop = b"\x80\x0a" + bytes(22)
    for request in [*(f"{line}\r\n".encode() for line in commands + flushes), binary_noop]:
        with socket.create_connection(address, PATIENCE) as connection:
            connection.sendall(request)
            assert connection.recv(100) == b"", request
