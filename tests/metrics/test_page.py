"""The status page in Chromium."""

import base64
import json
import re
import shutil
import socket
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import pytest
from playwright.sync_api import Browser, Page, expect, sync_playwright

from server import (
    HOST,
    PATIENCE,
    Server,
    fetch,
    flash_flags,
    refusing,
    region_flags,
    repeating,
    running,
)

# Chromium maps this name to loopback, as a site that rebinds its name would.
REBOUND = "rebound.example"
MARKUP = '<img/src=x/onerror=document.title="broken"><b>&amp;</td>'

expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture(scope="module")
def browser() -> Iterator[Browser]:
    rules = f"--host-resolver-rules=MAP {REBOUND} {HOST}, MAP * ~NOTFOUND, EXCLUDE {HOST}"
    path = shutil.which("chromium")
    assert path, "chromium is not on PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[rules, "--no-proxy-server"])


@pytest.fixture
def page(browser: Browser) -> Iterator[Page]:
    """Fails the test if a script throws, or if the page breaks its own security policy."""
    page = browser.new_page()
    faults: list[str] = []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", lambda it: faults.append(it.text))
    yield page
    page.close()
    assert [it for it in faults if not it.startswith("Failed to load")] == []


def test_the_plots_follow_the_traffic(page: Page, server: Server) -> None:
    requests = []
    page.on("request", lambda request: requests.append((request.method, request.url)))
    page.goto(server.url)
    expect(page.locator("#throughput .reading")).to_contain_text(re.compile(r"^0 gets/s"))
    expect(page.locator("#curve .reading")).to_have_text("too few samples so far")

    server.fill_the_curve()
    with repeating(server.read_through):
        for card, reading in {
            "throughput": r"^[1-9][\d.]*k? gets/s",
            "hit-ratio": r"^[1-9][\d.]*% of gets",
            "p99": r"^[1-9][\d.]* [µm]?s",
            "memory": r"^[\d.]+ MiB used.*8 MiB limit",
            "shards": r"busiest has [1-3]\.\d\d× the mean",
            "curve": r"^[\d.]+% expected with the present 8 MiB",
        }.items():
            expect(page.locator(f"#{card} .reading")).to_contain_text(re.compile(reading))
        for card in ["throughput", "hit-ratio", "p99", "memory"]:
            line = page.locator(f"#{card} .series-0 path")
            expect(line).to_have_attribute("d", re.compile(r"L[\d.]+ [\d.]+"))
    expect(page.locator("#shards rect")).to_have_count(4)
    expect(page.locator("#curve circle")).to_have_count(5)
    assert "NaN" not in page.content()
    assert all(method == "GET" and url.startswith(server.url) for method, url in requests)


def test_a_plain_server_shows_its_host_and_no_features(page: Page, server: Server) -> None:
    page.goto(server.url)
    expect(page.locator("#summary")).to_contain_text(f"{socket.gethostname()} · ")
    expect(page.locator("#evictions .reading")).to_have_text("0 items/s")
    expect(page.locator("#flash")).to_be_hidden()
    expect(page.locator("#regions")).to_be_hidden()


def test_evictions_show(page: Page, server: Server) -> None:
    keys, value = count(), b"v" * 100_000
    page.goto(server.url)
    with repeating(lambda: server.ask(b"ms %d %d\r\n%s\r\n" % (next(keys), len(value), value))):
        server.ask(b"".join(b"ms k%d %d q\r\n%s\r\n" % (it, len(value), value) for it in range(90)))
        expect(page.locator("#evictions .reading")).to_have_text(re.compile(r"^[1-9].* items/s"))


def test_flash_and_regions_show_when_on(page: Page, tmp_path: Path) -> None:
    with refusing() as bus, running(*flash_flags(tmp_path), *region_flags(bus)) as server:
        server.ask(b"ms s:photo 4000\r\n%s\r\n" % (b"v" * 4000))
        page.goto(server.url)
        for card, reading in {
            "flash": r"^3\.9\d KiB used.*\d MiB limit",
            "regions": r"s at most.*us: [\d.]+ m?s, 0 flushes.*eu: [\d.]+ (Ki)?B unsent",
        }.items():
            expect(page.locator(f"#{card}")).to_be_visible()
            expect(page.locator(f"#{card} .reading")).to_have_text(re.compile(reading))
            line = page.locator(f"#{card} .series-0 path")
            expect(line).to_have_attribute("d", re.compile(r"L[\d.]+ [\d.]+"))
        assert "NaN" not in page.content()


def test_the_curve_rises_with_the_hit_ratio(page: Page, server: Server) -> None:
    sample = json.loads(fetch(f"{server.url}status.json"))
    ratios = [0.2, 0.4, 0.7, 0.8, 0.9]
    sample["curve"] = [{"bytes": 2 << 20 << at, "hitRatio": it} for at, it in enumerate(ratios)]
    page.route("**/status.json", lambda route: route.fulfill(json=sample))
    page.goto(server.url)
    expect(page.locator("#curve h2")).to_have_text("Hit ratio by memory")
    expect(page.locator("#curve .reading")).to_have_text("70% expected with the present 8 MiB")
    script = "plot => [...plot.querySelectorAll('circle')].map(it => it.cy.baseVal.value)"
    depths = page.locator("#curve").evaluate(script)
    assert len(set(depths)) == len(ratios)
    assert depths == sorted(depths, reverse=True)


def test_the_arithmetic(page: Page, server: Server) -> None:
    def sample(gets: int, hits: int, within_100us: int) -> dict[str, object]:
        buckets = [{"boundUs": 100, "count": within_100us}, {"boundUs": 200, "count": gets}]
        latency = {"count": gets, "buckets": buckets}
        fixed = {"uptimeSecs": 5, "sets": 0, "others": 0, "shards": []}
        return {"gets": gets, "hits": hits, "latency": latency, **fixed}

    page.goto(server.url)
    script = """async ([before, after]) => {
        const { gets, hitRatio, p99Us } = (await import("./measures.js")).between(before, after, 2);
        return [gets, hitRatio, p99Us].join();
    }"""
    earlier, later = sample(1000, 0, 0), sample(1100, 75, 98)
    assert page.evaluate(script, [earlier, later]) == "50,0.75,150"
    after_a_reset = page.evaluate(script, [later, earlier])
    assert after_a_reset == "NaN,NaN,NaN"


def test_keys_stay_text(page: Page, server_with_keys: Server) -> None:
    shown = {
        MARKUP.encode(): MARKUP,
        "größe".encode(): "größe",
        b"not\xffutf8": "not%FFutf8",
        "a\u202eb".encode(): "a%E2%80%AEb",
    }
    names = [base64.b64encode(key) for key in shown]
    server_with_keys.ask(b"".join(b"ms %s 1 b\r\nv\r\n" % name for name in names))
    reads = b"".join(b"mg %s b v\r\n" % name * 200 for name in names)
    with repeating(lambda: server_with_keys.ask(reads)):
        page.goto(server_with_keys.url)
        for table in ["#by-requests", "#by-bytes"]:
            for text in shown.values():
                expect(page.locator(table).get_by_text(text, exact=True)).to_be_visible()
    expect(page.locator("td *")).to_have_count(0)
    assert page.title() == "corecache"


def test_keys_need_the_flag(page: Page, server: Server) -> None:
    page.goto(server.url)
    expect(page.locator("#hot-keys .note")).to_contain_text("only with --metrics-keys")
    expect(page.locator("#by-requests")).to_be_hidden()


def test_a_rebound_name_gets_plots_but_no_keys(page: Page, server_with_keys: Server) -> None:
    page.goto(server_with_keys.url.replace(HOST, REBOUND))
    expect(page.locator("#hot-keys .note")).to_contain_text("not at a host name")
    expect(page.locator("#memory .reading")).to_contain_text("8 MiB limit")


def test_the_browser_enforces_the_policy(browser: Browser, server: Server) -> None:
    with browser.new_page() as page:
        page.goto(server.url)
        script = "() => { try { document.body.innerHTML = '<b>' } catch (it) { return it.name } }"
        assert page.evaluate(script) == "TypeError"


def test_the_page_says_when_the_server_is_gone(page: Page, server: Server) -> None:
    page.goto(server.url)
    expect(page.locator("#summary")).to_contain_text("0 items")
    expect(page.get_by_role("alert")).to_be_hidden()
    server.process.kill()
    expect(page.get_by_role("alert")).to_contain_text("No fresh data")
