"""Every query of the dashboard, in a real Prometheus.

Grafana is not run. These tests fill in the variables as it does, and cannot tell how a panel looks.
"""

import json
import math
import re
import time
from itertools import combinations

import pytest
from monitored import MONITORING, Site, series_in

from server import wait_for

TEXT = (MONITORING / "dashboard.json").read_text()
DASHBOARD = json.loads(TEXT)
VARIABLES = DASHBOARD["templating"]["list"]
# A closed row holds its panels, and an open one is followed by them.
EVERYTHING = [it for top in DASHBOARD["panels"] for it in [top, *top.get("panels", [])]]
PANELS = [it for it in EVERYTHING if it["type"] != "row"]
QUERIES = {f"{it['title']} {at['refId']}": at for it in PANELS for at in it["targets"]}

Choices = dict[str, list[str]]


def fill_in(query: str, choices: Choices) -> str:
    for name, values in choices.items():
        pattern = "|".join(re.escape(value) for value in values).replace("\\", "\\\\")
        query = query.replace(f"${name}", f"({pattern})")
    query = query.replace("$__rate_interval", "1m")
    assert "$" not in query
    return query


def options(site: Site, name: str, choices: Choices) -> list[str]:
    [query] = [it["query"] for it in VARIABLES if it["name"] == name]
    call = re.fullmatch(r"label_values\((.*), (\w+)\)", fill_in(query, choices))
    assert call, query
    return sorted(site.api(f"label/{call[2]}/values", {"match[]": call[1]}))


@pytest.fixture(scope="module")
def everything(site: Site) -> Choices:
    """Each variable is set to All."""
    choices: Choices = {}
    for name in [it["name"] for it in VARIABLES if it["type"] == "query"]:
        choices[name] = options(site, name, choices)
        assert choices[name], name
    return choices


def test_the_variables_offer_every_target(site: Site, everything: Choices) -> None:
    instances = sorted(it.instance for it in site.targets)
    assert everything == {"job": ["corecache", "proxies"], "instance": instances}
    proxies = options(site, "instance", {"job": ["proxies"]})
    assert site.proxy.instance in proxies
    assert site.busy.instance not in proxies


@pytest.mark.parametrize("name", QUERIES)
def test_a_query_gives_numbers(site: Site, everything: Choices, name: str) -> None:
    target = QUERIES[name]
    query = fill_in(target["expr"], everything)

    def labels_of_lines() -> list[dict[str, str]]:
        now = time.time()
        span = 0 if target.get("instant") else 10
        reply = site.api(
            "query_range", {"query": query, "start": now - span, "end": now, "step": 1}
        )
        lines = reply["result"]
        return [it["metric"] for it in lines if math.isfinite(float(it["values"][-1][1]))]

    lines, legend = wait_for(labels_of_lines), re.findall(r"{{(\w+)}}", target["legendFormat"])
    legends = {tuple(line[label] for label in legend) for line in lines}
    assert len(legends) == len(lines), "two lines have the same legend"


def test_no_query_is_left_out() -> None:
    assert len(QUERIES) == TEXT.count('"expr"')


def test_every_series_is_served_and_follows_the_variables(site: Site) -> None:
    served = site.served()
    for target in QUERIES.values():
        expression = target["expr"]
        assert series_in(expression) <= served, expression
        unfiltered = re.sub(r'\w+\{job=~"\$job", instance=~"\$instance".*?\}', "1", expression)
        assert series_in(unfiltered) == set(), expression


def test_everything_uses_the_chosen_data_source() -> None:
    source, *queries = VARIABLES
    assert (source["name"], source["type"]) == ("datasource", "datasource")
    for it in [*queries, *PANELS]:
        assert it["datasource"] == {"type": "prometheus", "uid": "${datasource}"}


def test_panels_have_their_own_ids_and_places() -> None:
    assert len({it["id"] for it in EVERYTHING}) == len(EVERYTHING)
    for panels in [DASHBOARD["panels"], *(it.get("panels", []) for it in DASHBOARD["panels"])]:
        for a, b in combinations([it["gridPos"] for it in panels], 2):
            axes = [("x", "w"), ("y", "h")]
            assert any(a[at] + a[size] <= b[at] or b[at] + b[size] <= a[at] for at, size in axes)
