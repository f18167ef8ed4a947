"""Starts the server under test with flags that memcached also takes.

With PROXY_BINARY set, it is that proxy instead, in front of two servers.
"""

import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

HOST = "127.0.0.1"
# Seconds. Only a failing test waits this long, so it can allow for a loaded machine.
PATIENCE = 30
USER, PASSWORD = "alice@cache", "open sesame"


@dataclass(frozen=True)
class Server:
    port: int

    @property
    def address(self) -> tuple[str, int]:
        return HOST, self.port

    def __str__(self) -> str:
        return f"{HOST}:{self.port}"


@contextmanager
def on_free_port(*flags: str, env: dict[str, str] | None = None) -> Iterator[Server]:
    with socket.create_server((HOST, 0)) as probe:
        server = Server(probe.getsockname()[1])
    with running(server.address, ["-l", HOST, "-p", str(server.port), *flags], env):
        yield server


@contextmanager
def running(
    address: tuple[str, int] | Path, flags: list[str], env: dict[str, str] | None = None
) -> Iterator[None]:
    """Runs the server, which must stay up throughout. pytest shows its log on a failure."""
    with ExitStack() as stack:
        if "PROXY_BINARY" in os.environ:
            command = proxy_command(stack, address, flags, env or {})
        else:
            command = server_command(*flags)
        process = launch(command, address, env)
        stack.callback(end, process)
        yield
        assert process.poll() is None, "the server exited during the test"


def proxy_command(
    stack: ExitStack, address: tuple[str, int] | Path, flags: list[str], env: dict[str, str]
) -> list[str]:
    """Starts the nodes, and gives the proxy the TLS and the passwords that a server would get."""
    directory = Path(stack.enter_context(TemporaryDirectory()))
    nodes = [directory / name for name in "ab"]
    for node in nodes:
        stack.callback(end, launch(server_command("-m", "32", "-s", str(node)), node))
    listen = address if isinstance(address, Path) else Server(address[1])
    lines = [f"listen = '{listen}'", "threads = 4"]
    if "-S" in flags:
        lines.append(f"users = '{env['MEMCACHED_SASL_PWDB']}'")
    if "-Z" in flags:
        chain, key = (option.split("=")[1] for option in flags[flags.index("-o") + 1].split(","))
        lines.append(f"tls = {{ certificate = '{chain}', key = '{key}' }}")
    lines.append(f"pools.main = {{ nodes = {list(map(str, nodes))}, timeout = {PATIENCE} }}")
    (directory / "proxy.toml").write_text("\n".join(lines))
    return [os.environ["PROXY_BINARY"], "--config", str(directory / "proxy.toml")]


def server_command(*flags: str) -> list[str]:
    # `-u` is required of root and ignored for others.
    return [os.environ["SERVER_BINARY"], "-u", "root", "-t", "4", *flags]


def launch(
    command: list[str], address: tuple[str, int] | Path, env: dict[str, str] | None = None
) -> subprocess.Popen[bytes]:
    """Starts a program and returns once it listens."""
    process = subprocess.Popen(command, env=os.environ | (env or {}), stdin=subprocess.DEVNULL)
    try:
        wait_until(lambda: process.poll() is not None or accepts(address), "the server listens")
        assert process.poll() is None, "the server exited at start"
    except BaseException:
        end(process)
        raise
    return process


def end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait(PATIENCE)


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.01)


def accepts(address: tuple[str, int] | Path) -> bool:
    is_path = isinstance(address, Path)
    with socket.socket(socket.AF_UNIX if is_path else socket.AF_INET) as probe:
        probe.settimeout(PATIENCE)
        return probe.connect_ex(str(address) if is_path else address) == 0


def run(*command: object) -> str:
    """The output of a program that must succeed."""
    words = [str(word) for word in command]
    result = subprocess.run(words, stdout=subprocess.PIPE, timeout=3 * PATIENCE, check=False)
    output = result.stdout.decode()
    assert result.returncode == 0, output
    return output
