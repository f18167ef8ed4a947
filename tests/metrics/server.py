"""Starts a server or a proxy with `--metrics`, and gives it something to show."""

import os
import random
import re
import socket
import ssl
import subprocess
import tempfile
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import TypeVar

HOST = "127.0.0.1"
# Seconds. Only a failing test waits this long, so it can allow for a loaded machine.
PATIENCE = 30
KEYS = 100_000
POPULARITY = list(accumulate(rank**-0.9 for rank in range(1, KEYS + 1)))

T = TypeVar("T")
Process = subprocess.Popen[bytes]


@dataclass(frozen=True)
class Server:
    process: Process
    port: int
    http_port: int
    tls: ssl.SSLContext | None = None
    # Sent first on each connection.
    login: bytes = b""

    @property
    def url(self) -> str:
        return f"http://{self.instance}/"

    @property
    def instance(self) -> str:
        """Its label in Prometheus."""
        return f"{HOST}:{self.http_port}"

    def scrape(self) -> str:
        """On a loaded machine, a core may be late."""
        return wait_for(
            lambda: "" if "memcached_up 0" in (text := fetch(f"{self.url}metrics")) else text
        )

    def connect(self) -> socket.socket:
        wire = socket.create_connection((HOST, self.port), PATIENCE)
        return self.tls.wrap_socket(wire, server_hostname=HOST) if self.tls else wire

    def ask(self, commands: bytes) -> bytes:
        with self.connect() as wire:
            wire.sendall(self.login + commands + b"quit\r\n")
            return b"".join(iter(lambda: wire.recv(1 << 16), b""))

    def read_through(self, keys: int = 1000) -> None:
        """Reads keys of skewed popularity, and stores those that are missing."""
        ranks = random.choices(range(KEYS), cum_weights=POPULARITY, k=keys)
        replies = self.ask(b"".join(b"mg product:%d v k\r\n" % rank for rank in ranks))
        missing = re.findall(rb"EN k(\S+)", replies)
        self.ask(b"".join(b"ms %s 300 q\r\n%s\r\n" % (key, b"v" * 300) for key in missing))

    def fill_the_curve(self) -> None:
        def is_ready() -> bool:
            self.read_through()
            return b"status ok" in self.ask(b"stats mrc\r\n")

        wait_for(is_ready, pause=0)


@contextmanager
def started(command: list[str], *patterns: str) -> Iterator[tuple[Process, list[int]]]:
    """Waits until the log has each pattern before an address, and gives those addresses' ports."""
    with (
        tempfile.NamedTemporaryFile() as log,
        subprocess.Popen(command, stderr=log) as process,
    ):

        def ports() -> list[int]:
            text = Path(log.name).read_text()
            assert process.poll() is None, f"{command[0]} exited at start: {text}"
            found = [re.search(rf"{it}{HOST}:(\d+)\D", text) for it in patterns]
            return [int(it[1]) for it in found if it] if all(found) else []

        try:
            yield process, wait_for(ports, pause=0.01)
        finally:
            process.kill()


@contextmanager
def serving(*command: str) -> Iterator[Server]:
    listeners = ["-l", f"{HOST}:0", "--metrics", f"{HOST}:0"]
    with started([*command, *listeners], "listening on ", "http://") as (process, ports):
        yield Server(process, ports[0], ports[1])


def running(*flags: str) -> AbstractContextManager[Server]:
    return serving(os.environ["SERVER_BINARY"], "-t", "4", "-m", "8", *flags)


def proxying(*flags: str) -> AbstractContextManager[Server]:
    return serving(f"{os.environ['SERVER_BINARY']}-proxy", "-t", "1", *flags)


@contextmanager
def refusing() -> Iterator[str]:
    """An address that refuses connections, and that no one else can take."""
    with socket.socket() as holder:
        holder.bind((HOST, 0))
        yield f"{HOST}:{holder.getsockname()[1]}"


def region_flags(bus: str) -> list[str]:
    buses = [f"--region-bus={name}={bus}" for name in ("eu", "us")]
    return ["--region=eu", "--replicate=s:=copies", *buses]


def flash_flags(directory: Path) -> list[str]:
    return ["-o", f"ext_path={directory / 'flash'}:64m,ext_item_age=1"]


@contextmanager
def repeating(action: Callable[[], object], pause: float = 0.05) -> Iterator[None]:
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(pause):
            action()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def wait_for(condition: Callable[[], T], pause: float = 0.1) -> T:
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)
    return result


def fetch(url: str) -> str:
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with without_proxy.open(url, timeout=PATIENCE) as response:
        body: bytes = response.read()
    return body.decode()
