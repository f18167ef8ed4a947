"""Servers that a test can kill and bring back on the same port."""

import signal
import socket
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager

from pymemcache import Client

from server import HOST, PATIENCE, end, launch, server_command, wait_until


@contextmanager
def reserved_port() -> Iterator[int]:
    """A port that a server can listen on, and that the kernel gives to no one else meanwhile."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((HOST, 0))
        yield holder.getsockname()[1]


def can_bind(address: tuple[str, int]) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(address)
        except OSError:
            return False
    return True


class Node:
    def __init__(self, port: int, *flags: str) -> None:
        self.address = HOST, port
        self._command = server_command("-l", HOST, "-p", str(port), *flags)
        self.start()

    def __str__(self) -> str:
        return "{}:{}".format(*self.address)

    def start(self) -> None:
        self.process = launch(self._command, self.address)

    def kill(self) -> None:
        assert self.process.poll() is None, "the node exited by itself"
        end(self.process)
        self._wait_for_the_port()

    def stop_gracefully(self) -> None:
        self.process.send_signal(signal.SIGUSR1)
        assert self.process.wait(PATIENCE) == 0
        self._wait_for_the_port()

    def _wait_for_the_port(self) -> None:
        # The kernel tears an io_uring down after the process, and the listener goes with it.
        wait_until(lambda: can_bind(self.address), "the port is free")

    def holds(self, keys: Iterable[str]) -> dict[str, bytes]:
        """What the node itself has, past any router."""
        with closing(Client(self.address, timeout=PATIENCE)) as client:
            return client.get_many(list(keys))


@contextmanager
def one_node(*flags: str) -> Iterator[Node]:
    with reserved_port() as port:
        node = Node(port, *flags)
        try:
            yield node
        finally:
            end(node.process)


@contextmanager
def three_nodes() -> Iterator[list[Node]]:
    with ExitStack() as stack:
        yield [stack.enter_context(one_node()) for _ in range(3)]


def addresses(nodes: list[Node]) -> list[tuple[str, int]]:
    return [node.address for node in nodes]


def owner(nodes: list[Node], key: str) -> Node:
    (node,) = [node for node in nodes if node.holds([key])]
    return node
