"""Starts a server with `--metrics`, and gives it something to show."""

import os
import random
import re
import socket
import subprocess
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate

HOST = "127.0.0.1"
# Seconds. Only a failing test waits this long, so it can allow for a loaded machine.
PATIENCE = 30
KEYS = 100_000
POPULARITY = list(accumulate(rank**-0.9 for rank in range(1, KEYS + 1)))


@dataclass(frozen=True)
class Server:
    process: subprocess.Popen[str]
    port: int
    http_port: int

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.http_port}/"

    def ask(self, commands: bytes) -> bytes:
        with socket.create_connection((HOST, self.port), PATIENCE) as wire:
            wire.sendall(commands + b"quit\r\n")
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
def running(*flags: str) -> Iterator[Server]:
    listeners = ["-l", f"{HOST}:0", "--metrics", f"{HOST}:0"]
    command = [os.environ["SERVER_BINARY"], "-t", "4", "-m", "8", *listeners, *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            log = ""
            while " listening on " not in log:
                line = process.stderr.readline()
                assert line, f"the server exited at start: {log}"
                log += line
            ports = [re.search(f"{it}{HOST}:(\\d+)", log)[1] for it in ["listening on ", "http://"]]
            yield Server(process, *map(int, ports))
        finally:
            process.kill()


@contextmanager
def repeating(action: Callable[[], object]) -> Iterator[None]:
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(0.05):
            action()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def wait_for(condition: Callable[[], object], pause: float = 0.1) -> object:
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)
    return result


def fetch(url: str) -> str:
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with without_proxy.open(url, timeout=PATIENCE) as response:
        return response.read().decode()
