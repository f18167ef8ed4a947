"""The alert rules, on made-up series in promtool and on real ones in Prometheus."""

import re
import subprocess
from pathlib import Path

import pytest
import yaml
from monitored import MONITORING, Site, series_in

from server import wait_for

ALERTS = MONITORING / "alerts.yml"
CASES = Path(__file__).with_name("alert_cases.yml")
RULES = [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]
TESTS = yaml.safe_load(CASES.read_text())["tests"]


@pytest.mark.parametrize(
    "arguments",
    [["check", "rules", "--lint-fatal", str(ALERTS)], ["test", "rules", str(CASES)]],
    ids=["check", "test"],
)
def test_promtool_passes_the_rules(arguments: list[str]) -> None:
    subprocess.run(["promtool", *arguments], check=True)


def test_every_rule_has_a_firing_and_a_quiet_case() -> None:
    cases = [case for test in TESTS for case in test["alert_rule_test"]]
    tested = {(case["alertname"], bool(case["exp_alerts"])) for case in cases}
    assert tested == {(rule["alert"], fires) for rule in RULES for fires in (True, False)}


def test_every_rule_says_how_bad_it_is_and_what_to_do() -> None:
    for rule in RULES:
        assert rule["labels"]["severity"] in {"critical", "warning"}, rule["alert"]
        assert rule["annotations"].keys() == {"summary", "description"}, rule["alert"]


def test_the_names_of_series_are_found() -> None:
    expression = 'sum without (le) (rate(a_b{c="d"}[5m])) > 1e3 and on (job) (up or e) - time()'
    assert series_in(expression) == {"a_b", "up", "e"}


def test_the_rules_use_only_series_that_are_served(site: Site) -> None:
    used = {name for rule in RULES for name in series_in(rule["expr"])}
    assert used - site.served() == set()


def test_the_cases_have_the_series_and_labels_that_are_served(site: Site) -> None:
    def shape(series: str) -> tuple[str, frozenset[str]]:
        return series.partition("{")[0], frozenset(re.findall(r'(\w+)="', series))

    for name, labels in {shape(it["series"]) for test in TESTS for it in test["input_series"]}:
        real = site.api("series", {"match[]": name})
        assert {frozenset(it) - {"__name__"} for it in real} == {labels}, name


def holding(site: Site) -> set[tuple[str, str | None]]:
    """Each rule whose condition holds now, however briefly, with its instance if it has one."""
    # A rate over five minutes would take too long to rise.
    return {
        (rule["alert"], series["metric"].get("instance"))
        for rule in RULES
        for series in site.api("query", {"query": rule["expr"].replace("[5m]", "[10s]")})["result"]
    }


def test_no_rule_holds_for_a_healthy_idle_server(site: Site) -> None:
    # This one names no instance, and is about the proxy that is in use.
    dead_node = "CorecacheProxyNodeDown"

    def is_quiet() -> bool:
        idle = {None, *(server.instance for server in site.idle)}
        return {name for name, instance in holding(site) if instance in idle} <= {dead_node}

    # On a loaded machine, a scrape may fail.
    wait_for(is_quiet, pause=0.5)


def test_real_faults_meet_their_rules(site: Site) -> None:
    expected = {
        ("CorecacheOwnBusDown", site.busy.instance),
        ("CorecacheRemoteBusDown", site.busy.instance),
        ("CorecacheCertificateExpiresSoon", site.secure.instance),
        ("CorecacheReloadFailed", site.secure.instance),
        ("CorecacheFailedLogins", site.secure.instance),
        ("CorecacheTlsErrors", site.secure.instance),
        ("CorecacheCertificateExpiresSoon", site.proxy.instance),
        ("CorecacheTlsErrors", site.proxy.instance),
        ("CorecacheProxyNodeDown", None),
    }
    wait_for(lambda: expected <= holding(site), pause=0.5)
