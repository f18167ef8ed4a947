"""A test gets a server of its own, or shares one site with the others."""

from collections.abc import Iterator

import pytest
from monitored import Site, monitored

from server import Server, running


@pytest.fixture
def server() -> Iterator[Server]:
    with running() as server:
        yield server


@pytest.fixture
def server_with_keys() -> Iterator[Server]:
    with running("--metrics-keys") as server:
        yield server


@pytest.fixture(scope="session")
def site(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Site]:
    with monitored(tmp_path_factory.mktemp("site")) as site:
        yield site
