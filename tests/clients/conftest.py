"""Each test gets a server of its own."""

import socket
from collections.abc import Iterator
from pathlib import Path

import pytest

from nodes import Node, three_nodes
from server import PASSWORD, USER, Server, on_free_port


@pytest.fixture
def server() -> Iterator[Server]:
    with on_free_port() as server:
        yield server


@pytest.fixture
def nodes() -> Iterator[list[Node]]:
    with three_nodes() as nodes:
        yield nodes


@pytest.fixture
def sasl_server(tmp_path: Path) -> Iterator[Server]:
    passwords = tmp_path / "passwords"
    passwords.write_text(f"bob@{socket.gethostname()}:another\n{USER}:{PASSWORD}\n")
    # Only memcached reads this. It would offer mechanisms that its password file cannot serve.
    (tmp_path / "memcached.conf").write_text("mech_list: plain\n")
    env = {"MEMCACHED_SASL_PWDB": str(passwords), "SASL_CONF_PATH": str(tmp_path)}
    with on_free_port("-S", env=env) as server:
        yield server
