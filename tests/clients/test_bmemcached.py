"""python-binary-memcached: the binary protocol, with and without SASL."""

from collections.abc import Iterator

import pytest
from bmemcached import Client
from bmemcached.exceptions import MemcachedException

from server import PASSWORD, PATIENCE, USER, Server


def connect(server: Server, *credentials: str) -> Client:
    return Client([str(server)], *credentials, socket_timeout=PATIENCE)


@pytest.fixture(params=["open", "sasl"])
def client(request: pytest.FixtureRequest) -> Iterator[Client]:
    if request.param == "sasl":
        client = connect(request.getfixturevalue("sasl_server"), USER, PASSWORD)
    else:
        client = connect(request.getfixturevalue("server"))
    yield client
    client.disconnect_all()


def test_storage(client: Client) -> None:
    assert not client.replace("k", "a")
    assert client.add("k", {"a": 1})
    assert not client.add("k", "b")
    value, token = client.gets("k")
    assert value == {"a": 1}
    assert client.cas("k", "new", token)
    assert not client.cas("k", "late", token)
    assert not client.delete("k", cas=token)
    assert client.get("k") == "new"
    assert client.delete("k")
    assert client.get("k") is None


def test_quiet_batches(client: Client) -> None:
    items = {f"key {n}": "v" * n for n in range(500)}
    assert client.set_multi(items) == []
    assert client.get_multi([*items, "absent"]) == items
    assert client.delete_multi(list(items)[1:])
    assert client.get_multi(list(items)) == {"key 0": ""}


def test_counters_stats_and_flush(client: Client) -> None:
    assert client.incr("n", 5) == 0
    assert client.incr("n", 5) == 5
    assert client.decr("n", 2) == 3
    [stats] = client.stats().values()
    assert stats["incr_hits"] == b"1"
    assert client.flush_all()
    assert client.get("n") is None


@pytest.mark.parametrize("credentials", [(), (USER, "wrong"), ("bob", PASSWORD), ("eve", PASSWORD)])
def test_sasl_keeps_others_out(sasl_server: Server, credentials: tuple[str, ...]) -> None:
    owner = connect(sasl_server, USER, PASSWORD)
    assert owner.set("k", "mine")
    with pytest.raises(MemcachedException, match="Auth failure|Incorrect username or password"):
        connect(sasl_server, *credentials).set("k", "theirs")
    assert owner.get("k") == "mine"


def test_a_bare_name_stands_for_the_name_at_this_host(sasl_server: Server) -> None:
    """memcached's SASL library appends the host name, so existing password files have it."""
    assert connect(sasl_server, "bob", "another").set("k", "v")


def test_credentials_are_harmless_without_sasl(server: Server) -> None:
    client = connect(server, USER, PASSWORD)
    assert client.set("k", "v")
    assert client.get("k") == "v"
