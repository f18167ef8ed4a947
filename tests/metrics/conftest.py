"""Each test gets a server of its own."""

from collections.abc import Iterator

import pytest

from server import Server, running


@pytest.fixture
def server() -> Iterator[Server]:
    with running() as server:
        yield server


@pytest.fixture
def server_with_keys() -> Iterator[Server]:
    with running("--metrics-keys") as server:
        yield server
