"""Kills a node twice under load and checks every value that is read through a router."""

import random
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from threading import Event

from history import History
from nodes import Node, owner
from server import wait_until

THREADS = 4
KEYS = [f"key{n}" for n in range(48)]
# How often each thread must see an outcome before a phase ends.
ENOUGH = 30


@dataclass(frozen=True)
class Cache:
    """One client of a router."""

    set: Callable[[str, bytes], object]
    delete: Callable[[str], object]
    get_many: Callable[[list[str]], dict[str, bytes]]
    refill: Callable[[str, bytes], object]


class Outcome(Enum):
    HIT = auto()
    MISS = auto()
    FAILED_READ = auto()
    WRITE = auto()
    FAILED_WRITE = auto()


SERVING = [Outcome.HIT, Outcome.MISS, Outcome.WRITE]


class Load:
    """Threads with a client each. All read every key, and each writes its own share."""

    def __init__(self, connect: Callable[[], Cache]) -> None:
        self._connect = connect
        self._history = History(KEYS)
        self._stop = Event()
        self._threads: list[Future[None]] = []
        self._seen: list[dict[Outcome, list[str]]] = []
        self._forget()
        cache = connect()
        for key in KEYS:
            wait_until(lambda key=key: self._history.set(key, cache.set), f"{key} is stored")

    @contextmanager
    def running(self, keys: list[str]) -> Iterator[None]:
        """Deals the keys out to the writers in this order."""
        with ThreadPoolExecutor(THREADS) as pool:
            self._threads = [pool.submit(self._work, n, keys[n::THREADS]) for n in range(THREADS)]
            try:
                yield
            finally:
                self._stop.set()
        for thread in self._threads:
            thread.result()

    def expect(self, keys: set[str], outcomes: list[Outcome]) -> None:
        """Waits until calls that start from now on have had each outcome on these keys."""
        self._forget()

        def enough() -> bool:
            for thread in self._threads:
                if thread.done():
                    thread.result()
            return all(
                sum(key in keys for key in seen[outcome]) >= ENOUGH
                for seen in self._seen
                for outcome in outcomes
            )

        wait_until(enough, f"every thread sees {outcomes}")

    def _forget(self) -> None:
        self._seen = [defaultdict(list) for _ in range(THREADS)]

    def _work(self, number: int, own: list[str]) -> None:
        cache, history, dice = self._connect(), self._history, random.Random(number)
        while not self._stop.is_set():
            seen, roll = self._seen[number], dice.random()
            if roll < 0.2:
                key = dice.choice(own)
                if roll < 0.14:
                    worked = history.set(key, cache.set)
                else:
                    worked = history.delete(key, cache.delete)
                seen[Outcome.WRITE if worked else Outcome.FAILED_WRITE].append(key)
                continue
            keys = dice.sample(KEYS, dice.choice([1, 1, 4]))
            hits = history.read(keys, cache.get_many)
            if hits is None:
                seen[Outcome.FAILED_READ] += keys
                continue
            for key in keys:
                seen[Outcome.HIT if key in hits else Outcome.MISS].append(key)
                if key in own and key not in hits:
                    history.refill(key, cache.refill)


def kill_a_node_twice(
    nodes: list[Node], connect: Callable[[], Cache], while_dead: list[Outcome]
) -> None:
    """`while_dead` is what must happen to the dead node's keys. The rest must still be served."""
    load = Load(connect)
    shares = {node: set(node.holds(KEYS)) for node in nodes}
    assert sorted(key for share in shares.values() for key in share) == sorted(KEYS)
    victim = max(nodes, key=lambda node: len(shares[node]))
    lost = shares[victim]
    # Sorted, so that every thread writes both to the victim and to the others.
    with load.running(sorted(KEYS, key=lambda key: key in lost)):
        load.expect(lost, SERVING)
        for _ in range(2):
            victim.kill()
            load.expect(lost, while_dead)
            load.expect(set(KEYS) - lost, SERVING)
            victim.start()
            load.expect(lost, SERVING)
            wait_until(lambda: victim.holds(lost), "the node has its keys again")
    for node in nodes:
        assert set(node.holds(KEYS)) <= shares[node], "a key has moved"


def overwrite_between_outages(nodes: list[Node], cache: Cache) -> None:
    """Stores a key on its node's stand-in, then on the node, and reads it from the stand-in."""
    history = History(["k"])

    def store() -> bool:
        return history.set("k", cache.set) and bool(history.read(["k"], cache.get_many))

    wait_until(store, "the key is stored")
    victim = owner(nodes, "k")
    victim.kill()
    wait_until(store, "a stand-in has the key")
    victim.start()
    wait_until(lambda: store() and victim.holds(["k"]), "the node has the key again")
    victim.kill()
    wait_until(lambda: history.read(["k"], cache.get_many), "the stand-in answers")
