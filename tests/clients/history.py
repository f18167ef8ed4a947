"""Knows what was written to each key, and so which values a read may return."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from meta_memcache import MemcacheServerError
from pymemcache import MemcacheError

FAILURES = (OSError, MemcacheError, MemcacheServerError)
# Seconds, a little under the time-out in the example configurations.
TIMED_OUT = 0.9


class WrongValue(AssertionError):
    pass


def value_of(key: str, version: int) -> bytes:
    """Every part names its key and version. Some values span several of twemproxy's buffers."""
    return f"{key} {version};".encode() * (4000 if version % 8 == 0 else 1 + version % 50)


@dataclass
class Writes:
    """Each set or delete of a key takes the next version."""

    latest: int = 0
    acknowledged: int = 0
    deletes: set[int] = field(default_factory=set)
    # A write that timed out can still be on its way, and land after a later one.
    timed_out: set[int] = field(default_factory=set)


class History:
    """Any thread may read a key, but only one may write it. Writes return whether they worked."""

    def __init__(self, keys: Iterable[str]) -> None:
        self._writes = {key: Writes() for key in keys}

    def set(self, key: str, send: Callable[[str, bytes], object]) -> bool:
        version = self._writes[key].latest + 1
        return self._write(key, version, lambda: send(key, value_of(key, version)))

    def delete(self, key: str, send: Callable[[str], object]) -> bool:
        version = self._writes[key].latest + 1
        self._writes[key].deletes.add(version)
        return self._write(key, version, lambda: send(key))

    def refill(self, key: str, send: Callable[[str, bytes], object]) -> None:
        """Offers the latest value again, as an application does from its database after a miss."""
        writes = self._writes[key]
        if writes.latest in writes.deletes:
            return
        # One that works at a gutter may have timed out at the node.
        _, slow = _attempt(lambda: send(key, value_of(key, writes.latest)))
        if slow:
            writes.timed_out.add(writes.latest)

    def read(
        self, keys: list[str], fetch: Callable[[list[str]], dict[str, bytes]]
    ) -> dict[str, bytes] | None:
        """The hits, or None if the read failed. Raises WrongValue."""
        oldest = {key: self._writes[key].acknowledged for key in keys}
        try:
            hits = fetch(keys)
        except FAILURES:
            return None
        for key, value in hits.items():
            self._check(key, value, oldest[key])
        return hits

    def _write(self, key: str, version: int, send: Callable[[], object]) -> bool:
        writes = self._writes[key]
        writes.latest = version
        worked, slow = _attempt(send)
        if worked:
            writes.acknowledged = version
        elif slow:
            writes.timed_out.add(version)
        return worked

    def _check(self, key: str, value: bytes, oldest: int) -> None:
        writes = self._writes[key]
        name, _, number = value.partition(b";")[0].partition(b" ")
        if name != key.encode():
            raise WrongValue(f"{key} has another key's value: {value[:40]!r}")
        if not number.isdigit() or value != value_of(key, int(number)):
            raise WrongValue(f"{key} has a torn value: {value[:40]!r}")
        version = int(number)
        if version > writes.latest or version in writes.deletes:
            raise WrongValue(f"{key} has version {version}, which was never set")
        if version < oldest and version not in writes.timed_out:
            fate = "deleted" if oldest in writes.deletes else "overwritten"
            raise WrongValue(f"{key} has version {version}, which was {fate} by {oldest}")


def _attempt(send: Callable[[], object]) -> tuple[bool, bool]:
    """Whether a call worked and whether it was slow. Callers seldom look at what it returns."""
    start, worked = time.monotonic(), True
    try:
        send()
    except FAILURES:
        worked = False
    return worked, time.monotonic() - start > TIMED_OUT
