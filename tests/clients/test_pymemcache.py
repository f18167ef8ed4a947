"""pymemcache: the text protocol over TCP, TLS and a Unix socket."""

import ssl
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from pymemcache import Client, HashClient, MemcacheClientError, MemcacheServerError, PooledClient

from server import HOST, PATIENCE, Server, on_free_port, run, running

OPTIONS = {"default_noreply": False, "timeout": PATIENCE, "no_delay": True}


@pytest.fixture
def tcp(server: Server) -> Client:
    return Client(server.address, **OPTIONS)


@pytest.fixture
def tls(tmp_path: Path) -> Iterator[Client]:
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    run(*request.split(), "-addext", f"subjectAltName=IP:{HOST}", "-out", cert, "-keyout", key)
    context = ssl.create_default_context(cafile=cert)
    with on_free_port("-Z", "-o", f"ssl_chain_cert={cert},ssl_key={key}") as server:
        yield Client(server.address, tls_context=context, **OPTIONS)


@pytest.fixture
def unix() -> Iterator[Client]:
    # pytest's directories can be too long for a socket's name.
    with TemporaryDirectory() as directory:
        path = Path(directory, "socket")
        with running(path, ["-s", str(path)]):
            yield Client(str(path), **OPTIONS | {"no_delay": False})


@pytest.fixture(params=["tcp", "tls", "unix"])
def client(request: pytest.FixtureRequest) -> Iterator[Client]:
    with closing(request.getfixturevalue(request.param)) as client:
        yield client


def test_storage(client: Client) -> None:
    assert not client.replace("k", "a")
    assert client.add("k", "b")
    assert not client.add("k", "x")
    assert client.append("k", "c")
    assert client.prepend("k", "a")
    value, token = client.gets("k")
    assert value == b"abc"
    assert client.cas("k", "new", token) is True
    assert client.cas("k", "late", token) is False
    assert client.get("k") == b"new"
    assert client.delete("k")
    assert client.cas("k", "gone", token) is None


def test_counters_and_expiry(client: Client) -> None:
    assert client.incr("n", 1) is None
    client.set("n", "9")
    assert client.incr("n", 1) == 10
    assert client.decr("n", 11) == 0
    assert client.touch("n", -1)
    assert client.get("n") is None
    client.set("word", "x")
    with pytest.raises(MemcacheClientError, match="non-numeric"):
        client.incr("word", 1)


def test_batches_without_replies(client: Client) -> None:
    items = {f"k{n}": b"%d" % n * (n % 50) for n in range(2000)}
    client.set_many(items, noreply=True)
    assert client.get_many([*items, "absent"]) == items
    client.delete_many(list(items)[1:], noreply=True)
    assert client.get_many(items) == {"k0": b""}
    assert client.flush_all()
    assert client.get("k0") is None


def test_large_values(client: Client) -> None:
    value = bytes(range(256)) * 4000
    assert client.set("k", value)
    assert client.get("k") == value
    with pytest.raises(MemcacheServerError, match="too large"):
        client.set("other", value * 2)


def test_stats_have_the_expected_types(client: Client) -> None:
    client.set("k", "v")
    stats = client.stats()
    assert stats[b"curr_items"] == 1
    assert stats[b"version"] == client.version()
    assert isinstance(stats[b"rusage_user"], float)
    assert client.stats("settings")[b"maxbytes"] == 64 << 20


def test_a_pool_loses_no_increment(server: Server) -> None:
    with closing(PooledClient(server.address, **OPTIONS)) as client, ThreadPoolExecutor(8) as pool:
        client.set("n", "0")
        assert sorted(pool.map(lambda _: client.incr("n", 1), range(1000))) == [*range(1, 1001)]


def test_keys_spread_over_two_servers(server: Server) -> None:
    items = {f"k{n}": b"%d" % n for n in range(200)}
    with (
        on_free_port() as second,
        closing(HashClient([server.address, second.address], **OPTIONS)) as both,
        closing(Client(second.address, **OPTIONS)) as one,
    ):
        assert both.set_many(items) == []
        assert both.get_many(items) == items
        assert 0 < len(one.get_many(items)) < len(items)
