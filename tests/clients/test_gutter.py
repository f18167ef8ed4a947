"""Three nodes and a gutter behind meta-memcache, with docs/examples/routers/gutter_client.py."""

import logging
from collections.abc import Iterator

import pytest
from meta_memcache import CacheApi, GutterRouter, Key, MemcacheServerError, RequestFlags

import gutter_client
from history import WrongValue
from nodes import Node, addresses, one_node, owner
from outage import Cache, Outcome, kill_a_node_twice, overwrite_between_outages

TTL = 3600

# It logs a traceback for each failed call.
logging.getLogger("meta_memcache").setLevel(logging.ERROR)


@pytest.fixture
def gutter() -> Iterator[Node]:
    with one_node() as node:
        yield node


def connect(nodes: list[Node], gutter: Node) -> CacheApi:
    return gutter_client.connect(addresses(nodes), [gutter.address])


@pytest.fixture
def stock_router(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(gutter_client, "RefillOnlyGutter", GutterRouter)


def cache(client: CacheApi) -> Cache:
    def get_many(keys: list[str]) -> dict[str, bytes]:
        # The router has separate paths for one key and for several.
        if len(keys) == 1:
            values = {keys[0]: client.get(keys[0])}
        else:
            values = {key.key: value for key, value in client.multi_get(keys).items()}
        return {key: value for key, value in values.items() if value is not None}

    return Cache(
        lambda key, value: client.set(key, value, TTL),
        client.delete,
        get_many,
        lambda key, value: client.refill(key, value, TTL),
    )


def test_no_wrong_value_while_a_node_dies_twice(nodes: list[Node], gutter: Node) -> None:
    kill_a_node_twice(
        nodes, lambda: cache(connect(nodes, gutter)), [Outcome.HIT, Outcome.FAILED_WRITE]
    )


def test_the_gutter_keeps_a_refill_briefly_and_no_write_leaves_it_there(
    nodes: list[Node], gutter: Node
) -> None:
    client = connect(nodes, gutter)
    client.set("k", b"old", TTL)
    owner(nodes, "k").kill()
    assert client.refill("k", b"old", TTL)
    assert gutter.holds(["k"]) == {"k": b"old"}
    left = client.meta_get(Key("k"), RequestFlags(return_ttl=True)).flags.ttl
    assert 0 <= left <= gutter_client.GUTTER_TTL
    with pytest.raises(MemcacheServerError):
        client.set("k", b"new", TTL)
    assert client.get("k") is None


def test_a_write_that_cannot_clear_the_gutter_raises(nodes: list[Node], gutter: Node) -> None:
    client = connect(nodes, gutter)
    gutter.kill()
    with pytest.raises(MemcacheServerError):
        client.set("k", b"new", TTL)
    assert client.get("k") == b"new"


@pytest.mark.usefixtures("stock_router")
def test_the_stock_gutter_serves_an_old_value_when_used_twice(
    nodes: list[Node], gutter: Node
) -> None:
    with pytest.raises(WrongValue, match="overwritten"):
        overwrite_between_outages(nodes, cache(connect(nodes, gutter)))


@pytest.mark.usefixtures("stock_router")
def test_the_stock_gutter_takes_a_delete_from_a_live_node(nodes: list[Node], gutter: Node) -> None:
    client = connect(nodes, gutter)
    client.set("k", b"first", TTL)
    node = owner(nodes, "k")
    node.kill()
    node.start()
    connect(nodes, gutter).set("k", b"old", TTL)
    # The first client's connection died with the node.
    assert client.invalidate("k")
    assert client.get("k") == b"old"
