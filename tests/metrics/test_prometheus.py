"""`/metrics` as Prometheus's own programs see it."""

import re
import signal
import subprocess
import time
from pathlib import Path

from monitored import Site, certify, fail_to_log_in, fail_to_shake_hands, secured, series_in

from server import Server, running, wait_for

DOCS = Path(__file__).parents[2] / "docs/metrics.md"
DAY = 86400


def values(server: Server) -> dict[str, float]:
    """Of the series without labels."""
    lines = re.findall(r"^(\w+) (\S+)$", server.scrape(), re.MULTILINE)
    return {name: float(value) for name, value in lines}


def test_promtool_finds_nothing(site: Site) -> None:
    for server in [site.busy, site.secure, site.proxy]:
        command, text = ["promtool", "check", "metrics"], server.scrape()
        result = subprocess.run(command, input=text, text=True, capture_output=True, check=False)
        assert (result.returncode, result.stdout + result.stderr) == (0, "")


def test_the_docs_list_exactly_the_families(site: Site) -> None:
    served = set(re.findall(r"^# TYPE (\w+)", site.busy.scrape() + site.secure.scrape(), re.M))
    rows = re.findall(r"^\| `(\w+_)` \| (.*?) \|", DOCS.read_text(), re.MULTILINE)
    listed = {prefix + name for prefix, names in rows for name in re.findall(r"`(\w+)`", names)}
    assert listed == served


def test_prometheus_reads_the_right_values(site: Site) -> None:
    busy = f'instance="{site.busy.instance}"'
    commands = f'memcached_commands_total{{{busy}, command="get"'
    buckets = f'corecache_command_duration_seconds_bucket{{{busy}, command="get"}}'
    expected = {
        f"up{{{busy}}} + memcached_up": [2],
        f"memcached_limit_bytes{{{busy}}}": [8 << 20],
        f"count(corecache_shard_items{{{busy}}})": [4],
        f'sum({commands}, status="hit"}}) / sum({commands}}}) > 0 < bool 1': [1],
        f"histogram_quantile(0.99, {buckets}) > bool 0": [1],
    }
    wait_for(lambda: {it: site.query(it) for it in expected} == expected)


def test_the_counts_of_commands_are_exact(server: Server) -> None:
    server.ask(b"set k 0 0 1\r\nv\r\n" + b"get k\r\nget k\r\nget k\r\nget absent\r\n" * 250)
    gets = r'^memcached_commands_total\{command="get",status="(\w+)"\} (\d+)'
    assert dict(re.findall(gets, server.scrape(), re.MULTILINE)) == {"hit": "750", "miss": "250"}


def test_failures_are_counted(tmp_path: Path) -> None:
    names = ["failed_logins", "tls_handshake_errors", "failed_reloads"]
    with secured(tmp_path, days=30) as server:

        def counts() -> list[float]:
            return [values(server)[f"corecache_{name}_total"] for name in names]

        server.ask(b"get k\r\n")
        assert counts() == [0, 0, 0]
        fail_to_log_in(server)
        wait_for(lambda: counts() == [1, 0, 0])
        fail_to_shake_hands(server)
        wait_for(lambda: counts() == [1, 1, 0])
        (tmp_path / "chain.pem").write_text("no certificate")
        server.process.send_signal(signal.SIGHUP)
        wait_for(lambda: counts() == [1, 1, 1])


def test_the_expiry_follows_a_renewal(tmp_path: Path) -> None:
    with secured(tmp_path, days=30) as server:

        def days_left() -> int:
            expiry = values(server)["corecache_tls_certificate_expiry_timestamp_seconds"]
            return round((expiry - time.time()) / DAY)

        assert days_left() == 30
        certify(tmp_path, days=90)
        server.process.send_signal(signal.SIGHUP)
        wait_for(lambda: days_left() == 90)


def test_the_memory_needed_waits_for_the_curve() -> None:
    # In its first hour, a server advises no less than it has.
    with running("--target-hit-ratio", "1%") as server:
        assert "corecache_mrc_needed_bytes" not in values(server)
        server.fill_the_curve()
        assert values(server)["corecache_mrc_needed_bytes"] == 8 << 20


def test_the_query_for_an_autoscaler_keeps_a_young_pool_as_it_is(site: Site) -> None:
    [query] = re.findall(r"'(ceil.*?)'", DOCS.with_name("alerts.md").read_text(), re.DOTALL)
    assert series_in(query) <= site.served()
    wait_for(lambda: site.query(query) == [4])
