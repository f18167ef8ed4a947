"""django-elastipymemcache, an ElastiCache auto-discovery client, follows a gossiping fleet."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest
from django_elastipymemcache.client import AWSElastiCacheClient
from pymemcache import Client

from history import FAILURES
from nodes import Node, one_node
from server import HOST, PATIENCE, wait_until

KEYS = [f"key{n}" for n in range(100)]


@pytest.fixture
def join(tmp_path: Path) -> Iterator[Callable[[], Node]]:
    """Starts a node of the fleet. The first is the seed of the others."""
    key = tmp_path / "cluster.key"
    key.touch(0o600)
    key.write_text(secrets.token_hex(32) + "\n")
    seed: list[str] = []

    def start() -> Node:
        flags = ["--cluster-listen", f"{HOST}:0", "--cluster-key-file", str(key), *seed]
        node = stack.enter_context(one_node(*flags))
        if not seed:
            with closing(Client(node.address, timeout=PATIENCE)) as client:
                gossip = client.stats("cluster")[b"0:gossip_address"]
            seed.extend(["--cluster-seed", gossip.decode()])
        return node

    with ExitStack() as stack:
        yield start


def check_follows(client: AWSElastiCacheClient, nodes: list[Node], label: str) -> None:
    """The client comes to use exactly these nodes, and stores each key on one of them."""

    def has_found_them() -> bool:
        # It asks for the list only when it routes a key.
        with suppress(*FAILURES):
            client.get(KEYS[0])
        return set(client.clients) == {str(node) for node in nodes}

    wait_until(has_found_them, f"the client lists the nodes {label}")
    items = {f"{label}:{key}": key.encode() for key in KEYS}
    assert client.set_many(items) == []
    assert client.get_many(items) == items
    shares = [node.holds(items) for node in nodes]
    assert all(shares)
    assert sorted(key for share in shares for key in share) == sorted(items)


def test_one_endpoint_leads_to_the_live_nodes(join: Callable[[], Node]) -> None:
    first, second, third = join(), join(), join()
    client = AWSElastiCacheClient(
        str(second),
        discovery_interval=0.05,
        # So that the client never removes a node by itself, which would hide a stale list.
        retry_timeout=10 * PATIENCE,
        default_noreply=False,
        timeout=PATIENCE,
    )
    with closing(client):
        check_follows(client, [first, second, third], "at-first")
        third.kill()
        check_follows(client, [first, second], "after-a-death")
        check_follows(client, [first, second, join()], "after-a-join")
