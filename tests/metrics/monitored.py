"""A Prometheus that scrapes servers and proxies, which between them have every feature."""

import json
import re
import signal
import ssl
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlencode

from server import (
    HOST,
    Server,
    fetch,
    flash_flags,
    proxying,
    refusing,
    region_flags,
    repeating,
    running,
    started,
    wait_for,
)

MONITORING = Path(__file__).parents[2] / "packaging/monitoring"


@dataclass(frozen=True)
class Site:
    url: str
    # Healthy, and never sent a command.
    idle: list[Server]
    # In a fleet, and in a region whose buses refuse connections.
    busy: Server
    # With TLS, tenants and flash. Its certificate has a week left, and some of its clients fail.
    secure: Server
    # Before `busy` and a dead node. Its certificate and its handshakes are as those of `secure`.
    proxy: Server

    @property
    def targets(self) -> list[Server]:
        return [*self.idle, self.busy, self.secure, self.proxy]

    def api(self, path: str, parameters: dict[str, object]) -> Any:  # noqa: ANN401
        try:
            reply = json.loads(fetch(f"{self.url}/api/v1/{path}?{urlencode(parameters)}"))
        except HTTPError as error:
            raise AssertionError(f"{parameters}: {error.read().decode()}") from None
        assert not reply.get("warnings"), parameters
        return reply["data"]

    def query(self, expression: str) -> list[float]:
        return [float(it["value"][1]) for it in self.api("query", {"query": expression})["result"]]

    def served(self) -> set[str]:
        """The names of all series, with Prometheus's own `up`."""
        text = "".join(it.scrape() for it in self.targets)
        return {"up", *re.findall(r"^\w+", text, re.MULTILINE)}


def series_in(expression: str) -> set[str]:
    """Whatever is neither a function, a keyword, a label nor a number."""
    bare = re.sub(r"\{.*?\}|\[.*?\]|\s*\b(?:by|without|on|ignoring) \(.*?\)", "", expression)
    return set(re.findall(r"\b[a-zA-Z_]\w*\b(?!\s*\()", bare)) - {"and", "or", "unless"}


def fleet_flags(directory: Path) -> list[str]:
    key = directory / "cluster.key"
    key.write_text("01" * 32)
    key.chmod(0o600)
    return ["--cluster-listen", f"{HOST}:0", "--cluster-key-file", str(key)]


def login(password: bytes) -> bytes:
    return b"set login 0 0 %d\r\nweb %s\r\n" % (len(password) + 4, password)


def certify(directory: Path, days: int) -> tuple[Path, Path]:
    chain, key = directory / "chain.pem", directory / "key.pem"
    command = f"""openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days {days}
        -subj /CN=cache -addext subjectAltName=IP:{HOST}"""
    subprocess.run([*command.split(), "-keyout", key, "-out", chain], check=True)
    return chain, key


@contextmanager
def secured(directory: Path, *flags: str, days: int) -> Iterator[Server]:
    """Has TLS, with a certificate for so many days, and a tenant."""
    directory.mkdir(exist_ok=True)
    chain, key = certify(directory, days)
    tenants = directory / "tenants.toml"
    tenants.write_text('[tenants.web]\nmemory = "4m"\npassword = "secret"\n')
    tenants.chmod(0o600)
    tls = ["-Z", "-o", f"ssl_chain_cert={chain},ssl_key={key}"]
    with running(*tls, "--tenants", str(tenants), *flags) as server:
        yield replace(server, tls=ssl.create_default_context(cafile=chain), login=login(b"secret"))


@contextmanager
def secured_proxy(directory: Path, nodes: list[str], *, days: int) -> Iterator[Server]:
    directory.mkdir()
    chain, key = certify(directory, days)
    settings = directory / "proxy.toml"
    settings.write_text(
        f"tls = {{ certificate = '{chain}', key = '{key}' }}\n[pools.main]\nnodes = {nodes}\n"
    )
    with proxying("--config", str(settings)) as proxy:
        yield replace(proxy, tls=ssl.create_default_context(cafile=chain))


def fail_to_log_in(server: Server) -> None:
    with server.connect() as wire:
        wire.sendall(login(b"outdated"))
        wire.recv(1 << 10)


def fail_to_shake_hands(server: Server) -> None:
    with replace(server, tls=None).connect() as wire, suppress(ConnectionError):
        wire.sendall(b"get without-tls\r\n")
        wire.recv(1)


@contextmanager
def prometheus(directory: Path, jobs: dict[str, list[Server]]) -> Iterator[str]:
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(MONITORING / "alerts.yml")],
        "scrape_configs": [
            {"job_name": name, "static_configs": [{"targets": [it.instance for it in servers]}]}
            for name, servers in jobs.items()
        ],
    }
    (directory / "prometheus.yml").write_text(json.dumps(config))
    command = [
        "prometheus",
        f"--config.file={directory / 'prometheus.yml'}",
        f"--storage.tsdb.path={directory / 'data'}",
        f"--web.listen-address={HOST}:0",
    ]
    with started(command, 'msg="Listening on" address=') as (_, [port]):

        def is_ready() -> bool:
            with suppress(HTTPError):
                return bool(fetch(f"http://{HOST}:{port}/-/ready"))
            return False

        wait_for(is_ready)
        yield f"http://{HOST}:{port}"


@contextmanager
def monitored(directory: Path) -> Iterator[Site]:
    with ExitStack() as stack:
        start = stack.enter_context
        nobody, fleet = start(refusing()), fleet_flags(directory)
        calm, troubled = directory / "calm", directory / "troubled"
        plain = start(running())
        featured = start(secured(calm, *fleet, *flash_flags(calm), days=90))
        idle_proxy = start(proxying("--node", f"{HOST}:{plain.port}"))
        busy = start(running(*fleet, *region_flags(nobody)))
        secure = start(secured(troubled, *flash_flags(troubled), days=7))
        proxy = start(secured_proxy(directory / "proxy", [f"{HOST}:{busy.port}", nobody], days=7))
        jobs = {"corecache": [plain, featured, busy, secure], "proxies": [idle_proxy, proxy]}
        url = start(prometheus(directory, jobs))
        site = Site(url, [plain, featured, idle_proxy], busy, secure, proxy)

        def use() -> None:
            for server in [busy, secure, proxy]:
                server.read_through(keys=10)
            fail_to_log_in(secure)
            fail_to_shake_hands(secure)
            fail_to_shake_hands(proxy)

        busy.fill_the_curve()
        start(repeating(use, pause=0.2))
        # A rate needs two samples, and a counter's rise is seen only after its first.
        samples = "count_over_time({__name__=~'memcached_limit_bytes|corecache_proxy_threads'}[1h])"
        wait_for(lambda: len(site.query(f"{samples} >= 2")) == len(site.targets))
        (troubled / "tenants.toml").write_text("[tenants.web")
        secure.process.send_signal(signal.SIGHUP)
        yield site
