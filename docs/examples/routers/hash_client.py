"""pymemcache's HashClient, set so that a key never moves and a failed call always raises."""

import math
import sys
from collections.abc import Iterable

from pymemcache import HashClient


def connect(nodes: Iterable[tuple[str, int]]) -> HashClient:
    """A client for one thread: HashClient keeps its record of failures without a lock."""
    return HashClient(
        nodes,
        # After this many failures a node's keys are lent to the others, which keep old copies.
        retry_attempts=sys.maxsize,
        # For this long after a failure, calls return without being sent.
        retry_timeout=-math.inf,
        # Either of these would hide a failed write.
        ignore_exc=False,
        default_noreply=False,
        connect_timeout=1,
        timeout=1,
        no_delay=True,
    )
