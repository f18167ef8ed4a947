"""meta-memcache: the meta protocol, with leases and stale values."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
from meta_memcache import (
    CacheApi,
    CacheClient,
    Key,
    LeasePolicy,
    RecachePolicy,
    ServerAddress,
    StalePolicy,
    connection_pool_factory_builder,
)

from server import PATIENCE, Server

THREADS = 50


@pytest.fixture
def client(server: Server) -> CacheApi:
    pools = connection_pool_factory_builder(
        initial_pool_size=THREADS,
        max_pool_size=THREADS,
        connection_timeout=PATIENCE,
        recv_timeout=PATIENCE,
    )
    return CacheClient.cache_client_from_servers([ServerAddress(*server.address)], pools)


def race(action: Callable[[], object]) -> list[object]:
    """What `action` returns in each of many threads that start together."""
    start = Barrier(THREADS, timeout=PATIENCE)

    def racer(_: int) -> object:
        start.wait()
        return action()

    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(racer, range(THREADS)))


def check_one_winner(results: list[object], others_get: object) -> None:
    """The client shows a win as a miss."""
    assert (results.count(None), results.count(others_get)) == (1, THREADS - 1)


def test_one_thread_wins_a_lease(client: CacheApi) -> None:
    policy = LeasePolicy(600, miss_retries=600, miss_retry_wait=0.01, miss_max_retry_wait=0.05)
    for key in [f"page{n}" for n in range(10)]:

        def fetch(key: str = key) -> object:
            value, token = client.get_or_lease_cas(key, policy)
            if value is None:
                assert client.set(key, "computed", ttl=600, cas_token=token)
            return value

        check_one_winner(race(fetch), "computed")


def test_a_delete_voids_the_lease(client: CacheApi) -> None:
    value, token = client.get_or_lease_cas("k", LeasePolicy(600))
    assert value is None
    assert client.delete("k")
    assert not client.set("k", "outdated", ttl=600, cas_token=token)


def test_one_thread_recaches_before_the_expiry(client: CacheApi) -> None:
    client.set("k", "old", ttl=600)
    assert client.get("k", recache_policy=RecachePolicy(ttl=60)) == "old"
    check_one_winner(race(lambda: client.get("k", recache_policy=RecachePolicy(ttl=6000))), "old")


def test_a_stale_value_is_served_while_one_thread_refreshes(client: CacheApi) -> None:
    client.set("k", "old", ttl=600)
    assert client.delete("k", stale_policy=StalePolicy(mark_stale_on_deletion_ttl=600))
    check_one_winner(race(lambda: client.get("k")), "old")
    client.set("k", "new", ttl=600)
    assert race(lambda: client.get("k")) == ["new"] * THREADS


def test_a_late_write_is_kept_as_stale(client: CacheApi) -> None:
    token = client.set_cas("k", "first", ttl=600)
    client.set("k", "second", ttl=600)
    assert not client.set("k", "late", ttl=600, cas_token=token)
    policy = StalePolicy(mark_stale_on_cas_mismatch=True)
    assert client.set("k", "late", ttl=600, cas_token=token, stale_policy=policy)
    check_one_winner(race(lambda: client.get("k")), "late")


def test_unicode_and_long_keys(client: CacheApi) -> None:
    items = {Key(key): [key] for key in ["ключ", "🍺", "two words", "line\r\n", "é" * 500]}
    for key, value in items.items():
        assert client.set(key, value, ttl=600)
    assert client.multi_get([*items, Key("нет")]) == items | {Key("нет"): None}
    assert client.delete("🍺")
    assert client.get("🍺") is None


def test_counters(client: CacheApi) -> None:
    assert client.delta_and_get("n", 1) is None
    counts = race(lambda: client.delta_initialize_and_get("n", 1, initial_value=1, initial_ttl=600))
    assert sorted(counts) == [*range(1, THREADS + 1)]
    assert client.delta_and_get("n", 100) == THREADS + 100
    assert client.delta_and_get("n", -THREADS) == 100
