"""The real programs accept what the chart renders, and serve with it."""

import os
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from chart import NAMESPACE, OPTIONS, Object, flag, render
from cluster import Cluster, make_network, wait_until

Install = Callable[..., Cluster]


@pytest.fixture(scope="session")
def secrets(tmp_path_factory: pytest.TempPathFactory) -> dict[str, Object]:
    directory = tmp_path_factory.mktemp("secrets")
    command = (
        "openssl req -x509 -newkey ed25519 -nodes -subj /CN=test -keyout tls.key -out tls.crt"
        f" -addext subjectAltName=DNS:corecache.{NAMESPACE}.svc"
        " -addext basicConstraints=critical,CA:FALSE"
    )
    subprocess.run(command.split(), cwd=directory, check=True, capture_output=True)
    files = {it.name: it.read_text() for it in directory.iterdir()}
    return {
        "key": {"key": os.urandom(32).hex()},
        "certificate": {**files, "ca.crt": files["tls.crt"]},
    }


@pytest.fixture(scope="session", autouse=True)
def _network() -> None:
    os.umask(0o022)
    make_network()


@pytest.fixture
def install(tmp_path: Path, secrets: dict[str, Object]) -> Iterator[Install]:
    clusters = []

    def make(*settings: str, is_ipv6: bool = False) -> Cluster:
        release = render(",".join(filter(None, ["replicas=1,proxy.replicas=1", *settings])))
        clusters.append(Cluster(release, tmp_path, secrets, is_ipv6))
        return clusters[-1]

    yield make
    for cluster in clusters:
        cluster.close()


@pytest.mark.parametrize(
    ("option", "is_ipv6"), [*((it, False) for it in OPTIONS), ("defaults", True), ("all", True)]
)
def test_pods_serve(install: Install, option: str, is_ipv6: bool) -> None:
    replicas = 2 if option in ["fleet", "all"] else 1
    cluster = install(OPTIONS[option], f"replicas={replicas}", is_ipv6=is_ipv6)
    for pod in cluster.pods:
        assert pod.check() == 0
        assert "the settings are valid" in pod.log()
    cluster.start()
    for pod in cluster.pods:
        assert Path(f"/proc/{pod.pid}").stat().st_uid != 0
        assert pod.ctl("set", pod.name, "hello") == "stored"
        assert pod.ctl("get", pod.name) == "hello"
        for monitor in cluster.release.all("ServiceMonitor"):
            (endpoint,) = monitor["spec"]["endpoints"]
            assert pod.answers(endpoint["port"], endpoint["path"])
    for pod in cluster.servers:
        memory = int(flag(pod.container, "--memory-limit")) << 20
        assert f"limit_maxbytes {memory}" in " ".join(pod.ctl("stats").split())
    if replicas > 1:
        first, second = cluster.servers
        wait_until("the fleet has formed", lambda: second.ip in first.ctl("--fleet", "stats"))
    if option == "all":
        (proxy,) = cluster.proxies
        assert [it.ctl("get", proxy.name) for it in cluster.servers] == ["hello", "hello"]
        cluster.shows_certificate = False
        assert all(it.ctl("get", it.name) != "hello" for it in cluster.pods)
    assert all(pod.stop() == 0 for pod in reversed(cluster.pods))


def test_a_replaced_pod_has_its_items_and_the_proxy_finds_it(install: Install) -> None:
    cluster = install(
        *(OPTIONS[it] for it in ["warm", "flash", "proxy"]),
        "warmRestart.keySecretName=key,extraArgs={--extended=ext_item_age=1}",
    )
    cluster.start()
    server, proxy = cluster.pods
    value = "x" * 4000
    assert proxy.ctl("set", "large", value) == "stored"
    wait_until("it is on flash", lambda: "extstore_objects_used 1" in server.ctl("stats"))
    assert server.stop() == 0
    # Some storage drivers apply the fsGroup at every mount.
    for file in [*server.volumes["memory"].iterdir(), *server.volumes["flash"].iterdir()]:
        file.chmod(0o660)
    server.connect()
    cluster.publish_names()
    server.start()
    wait_until("it passes its probes", server.passes_probes)
    wait_until("the proxy has the value", lambda: proxy.ctl("get", "large") == value)


def test_the_proxy_can_start_before_the_servers_have_names(install: Install) -> None:
    cluster = install(OPTIONS["proxy"])
    server, proxy = cluster.pods
    (cluster.directory / "etc/hosts").write_text("")
    proxy.start()
    wait_until("the proxy passes its probes", proxy.passes_probes)
    assert proxy.ctl("set", "greeting", "hello") != "stored"
    server.start()
    cluster.publish_names()
    wait_until("it finds the server", lambda: proxy.ctl("set", "greeting", "hello") == "stored")


def test_sighup_reaches_process_1(install: Install) -> None:
    cluster = install(OPTIONS["tls"], OPTIONS["proxy"])
    cluster.start()
    for pod in cluster.pods:
        inside = ["nsenter", f"--target={pod.pid}", "--pid"]
        subprocess.run([*inside, "sh", "-c", "kill -HUP 1"], check=True)
    wait_until("all reload", lambda: all("reloaded" in it.log() for it in cluster.pods))


def test_the_server_takes_epoll_where_io_uring_is_refused(install: Install) -> None:
    cluster = install()
    cluster.start()
    (server,) = cluster.pods
    wait_until("the log names the driver", lambda: "epoll" in server.log())


@pytest.mark.parametrize(
    "settings",
    [
        "resources.limits.memory=98Mi",
        "resources.limits.memory=126Gi",
        "maxItemSize=101Mi,flash.enabled=true,flash.size=64Mi,proxy.enabled=true",
        "maxItemSize=1Ki,metrics.host=0.0.0.0,drainSeconds=0,proxy.enabled=true",
    ],
)
def test_extreme_values_pass_the_check(install: Install, settings: str) -> None:
    assert all(pod.check() == 0 for pod in install(settings).pods)


def test_a_pod_cannot_read_its_key_without_the_group(install: Install) -> None:
    """Shows that these pods are confined enough for the other tests to fail."""
    (server,) = install(OPTIONS["fleet"], "podSecurityContext.fsGroup=null").pods
    assert server.check() != 0
    assert "Permission denied" in server.log()
