"""Three nodes behind pymemcache's HashClient, with docs/examples/routers/hash_client.py."""

from pathlib import Path

import pytest
from pymemcache import HashClient

import hash_client
from history import FAILURES, WrongValue
from nodes import Node, addresses, one_node, owner
from outage import Cache, Outcome, kill_a_node_twice, overwrite_between_outages
from server import PATIENCE


def cache(client: HashClient) -> Cache:
    return Cache(client.set, client.delete, client.get_many, client.add)


def test_no_wrong_value_while_a_node_dies_twice(nodes: list[Node]) -> None:
    kill_a_node_twice(
        nodes,
        lambda: cache(hash_client.connect(addresses(nodes))),
        [Outcome.FAILED_READ, Outcome.FAILED_WRITE],
    )


def test_removing_a_dead_node_serves_an_old_value(nodes: list[Node]) -> None:
    client = hash_client.connect(addresses(nodes))
    client.retry_attempts, client.dead_timeout = 2, 0.2
    with pytest.raises(WrongValue, match="overwritten"):
        overwrite_between_outages(nodes, cache(client))


def test_a_retry_timeout_drops_deletes_in_silence(nodes: list[Node]) -> None:
    client, other = (hash_client.connect(addresses(nodes)) for _ in range(2))
    client.retry_timeout = 10 * PATIENCE
    other.set("k", "first")
    node = owner(nodes, "k")
    node.kill()
    with pytest.raises(ConnectionRefusedError):
        client.get("k")
    node.start()
    other.close()
    other.set("k", "old")
    assert client.delete_many(["k"]) is True
    assert other.get("k") == b"old"


def test_ignoring_exceptions_reports_a_failed_write_as_stored(nodes: list[Node]) -> None:
    client = hash_client.connect(addresses(nodes))
    client.ignore_exc = True
    client.set("k", "old")
    owner(nodes, "k").kill()
    assert client.set_many({"k": "new"}) == []


def test_a_warm_node_keeps_a_value_until_the_failed_delete_is_repeated(tmp_path: Path) -> None:
    with one_node("-e", str(tmp_path / "cache")) as node:
        client = hash_client.connect([node.address])
        client.set("k", "old")
        node.stop_gracefully()
        with pytest.raises(FAILURES):
            client.delete("k")
        node.start()
        assert node.holds(["k"]) == {"k": b"old"}
        assert client.delete("k")
        assert client.get("k") is None
