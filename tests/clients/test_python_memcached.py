"""python-memcached: the text protocol, with types kept in the client flags."""

from collections.abc import Iterator

import memcache
import pytest

from server import PATIENCE, Server


@pytest.fixture
def client(server: Server) -> Iterator[memcache.Client]:
    client = memcache.Client([str(server)], cache_cas=True, socket_timeout=PATIENCE)
    yield client
    client.disconnect_all()


def test_values_keep_their_types(client: memcache.Client) -> None:
    items = {"text": "päge", "bytes": b"\0\r\n", "int": 7, "dict": {"a": [1]}, "long": "z" * 9999}
    assert client.set_multi(items, key_prefix="app:", min_compress_len=1000) == []
    assert client.get_multi([*items, "absent"], key_prefix="app:") == items
    assert client.delete_multi(items, key_prefix="app:")
    assert client.get_multi(items, key_prefix="app:") == {}


def test_cas_notices_another_write(client: memcache.Client) -> None:
    assert client.add("n", 1)
    assert client.gets("n") == 1
    assert client.incr("n", 4) == 5
    assert not client.cas("n", 100)
    assert client.gets("n") == 5
    assert client.cas("n", 6)
    assert client.decr("n") == 5
    assert client.touch("n", 100)


def test_stats_pages_parse(client: memcache.Client) -> None:
    client.set("k", "v")
    [(_, stats)] = client.get_stats()
    assert stats["total_items"] == "1"
    [(_, slabs)] = client.get_slab_stats()
    assert slabs.pop("active_slabs") == "1"
    assert int(slabs.pop("total_malloced")) > 0
    assert [slab["used_chunks"] for slab in slabs.values()] == ["1"]
