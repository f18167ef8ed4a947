"""`/metrics` as Prometheus's own programs see it."""

import json
import re
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path
from urllib.error import URLError
from urllib.parse import urlencode

import pytest

from server import HOST, Server, fetch, running, wait_for

DOCS = Path(__file__).parents[2] / "docs/metrics.md"


def scrape(server: Server) -> str:
    """On a loaded machine, a core may be late."""
    return wait_for(lambda: "memcached_up 1" in (text := fetch(f"{server.url}metrics")) and text)


@pytest.fixture(scope="module")
def nobody() -> Iterator[int]:
    """A port that refuses connections, and that no one else can take."""
    with socket.socket() as holder:
        holder.bind((HOST, 0))
        yield holder.getsockname()[1]


@pytest.fixture(scope="module")
def full_scrapes(tmp_path_factory: pytest.TempPathFactory, nobody: int) -> list[str]:
    """Between them, these have every family."""
    tenants = tmp_path_factory.mktemp("tenants") / "tenants.toml"
    tenants.write_text('[tenants.web]\nmemory = "4m"\npassword = "secret"\n')
    key = tenants.with_name("cluster.key")
    key.write_text("01" * 32)
    key.chmod(0o600)
    fleet = ["--cluster-listen", f"{HOST}:0", "--cluster-key-file", str(key)]
    flash = ["-o", f"ext_path={tenants.with_name('flash')}:64m"]
    region = ["--region=eu", "--replicate=s:=copies"]
    region += [f"--region-bus={name}={HOST}:{nobody}" for name in ("eu", "us")]
    with running(*fleet, *region) as busy, running("--tenants", str(tenants), *flash) as shared:
        busy.fill_the_curve()
        return [scrape(busy), scrape(shared)]


def test_promtool_finds_nothing(full_scrapes: list[str]) -> None:
    for text in full_scrapes:
        command = ["promtool", "check", "metrics"]
        result = subprocess.run(command, input=text, text=True, capture_output=True, check=False)
        assert (result.returncode, result.stdout + result.stderr) == (0, "")


def test_the_docs_list_exactly_the_families(full_scrapes: list[str]) -> None:
    served = set(re.findall(r"^# TYPE (\w+)", "".join(full_scrapes), re.MULTILINE))
    rows = re.findall(r"^\| `(\w+_)` \| (.*?) \|", DOCS.read_text(), re.MULTILINE)
    listed = {prefix + name for prefix, names in rows for name in re.findall(r"`(\w+)`", names)}
    assert listed == served


@pytest.fixture
def prometheus(server: Server, tmp_path: Path) -> Iterator[str]:
    """The URL of a Prometheus that scrapes `server`."""
    job = {"job_name": "cache", "static_configs": [{"targets": [f"{HOST}:{server.http_port}"]}]}
    config = {"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}
    (tmp_path / "config.yml").write_text(json.dumps(config))
    with socket.create_server((HOST, 0)) as probe:
        address = f"{HOST}:{probe.getsockname()[1]}"
    flags = ["--config.file=config.yml", "--storage.tsdb.path=data"]
    command = ["prometheus", *flags, f"--web.listen-address={address}"]
    with subprocess.Popen(command, cwd=tmp_path) as process:
        try:
            yield f"http://{address}"
        finally:
            process.kill()


def test_prometheus_scrapes_and_answers_a_dashboard(server: Server, prometheus: str) -> None:
    def query(expression: str) -> list[float]:
        try:
            reply = json.loads(
                fetch(f"{prometheus}/api/v1/query?{urlencode({'query': expression})}")
            )
        except URLError:
            return []
        return [float(series["value"][1]) for series in reply["data"]["result"]]

    server.ask(b"set k 0 0 1\r\nv\r\n" + b"get k\r\nget k\r\nget k\r\nget absent\r\n" * 250)
    gets = 'sum(memcached_commands_total{command="get"})'
    hits = 'sum(memcached_commands_total{command="get", status="hit"})'
    wait_for(lambda: query(f"{hits} / {gets} and {gets} == 1000") == [0.75])
    p99 = 'histogram_quantile(0.99, corecache_command_duration_seconds_bucket{command="get"})'
    for expression, expected in [
        ("up + memcached_up", [2]),
        ("memcached_limit_bytes", [8 << 20]),
        ("sum(corecache_shard_items)", [1]),
        (f"{p99} > bool 0", [1]),
    ]:
        wait_for(lambda expression=expression, expected=expected: query(expression) == expected)
