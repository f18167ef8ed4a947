"""What the chart renders, and which values it refuses."""

import re
import tomllib

import pytest
import yaml

from chart import (
    CHART,
    OPTIONS,
    ROOT,
    Object,
    RefusalError,
    container,
    flag,
    helm,
    pod_spec,
    render,
    selects,
)

MIB = 1 << 20
each_option = pytest.mark.parametrize("settings", OPTIONS.values(), ids=OPTIONS)


@pytest.mark.parametrize("option", ["defaults", "all"])
def test_lint(option: str) -> None:
    helm("lint", "--strict", CHART, "--set", OPTIONS[option])


def test_the_versions_are_those_of_the_crate() -> None:
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == version
    assert render().server["image"] == f"corecache:{version}"


@each_option
def test_pods_are_confined(settings: str) -> None:
    for workload in render(settings).workloads:
        pod = pod_spec(workload)
        context = pod["securityContext"]
        assert context["runAsNonRoot"] is True
        user = f"USER {context['runAsUser']}:{context['runAsGroup']}\n"
        assert user in (ROOT / "packaging/Dockerfile").read_text()
        assert context["seccompProfile"] == {"type": "RuntimeDefault"}
        assert pod["automountServiceAccountToken"] is False
        assert container(workload)["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        secrets = [it["secret"] for it in pod.get("volumes", []) if "secret" in it]
        assert all(it["defaultMode"] == 0o440 for it in secrets)


@each_option
def test_selectors_and_ports_lead_to_the_pods(settings: str) -> None:
    release = render(settings)
    for service in release.all("Service"):
        spec = service["spec"]
        (workload,) = (it for it in release.workloads if selects(spec["selector"], it))
        ports = {(it["name"], it.get("protocol")) for it in container(workload)["ports"]}
        assert {(it["targetPort"], it.get("protocol")) for it in spec["ports"]} <= ports
        assert (spec.get("clusterIP") == "None") == (workload["kind"] == "StatefulSet")
        is_seed = spec["ports"][0]["name"] == "gossip"
        assert spec.get("publishNotReadyAddresses", False) == is_seed
        for monitor in release.all("ServiceMonitor"):
            wanted = monitor["spec"]["selector"]["matchLabels"]
            assert wanted.items() <= service["metadata"]["labels"].items()
    for workload in release.workloads:
        budget = release.named("PodDisruptionBudget", workload["metadata"]["name"])
        assert budget["spec"]["maxUnavailable"] == 1
        for owner in [workload, budget]:
            selector = owner["spec"]["selector"]["matchLabels"]
            assert [it for it in release.workloads if selects(selector, it)] == [workload]
    assert len(release.all("ServiceMonitor")) == ("serviceMonitor" in settings)
    assert len(release.all("Deployment")) == ("proxy.enabled" in settings)


def test_a_load_and_a_save_have_their_time() -> None:
    release = render("warmRestart.enabled=true,warmRestart.seconds=901,drainSeconds=40")
    server, (workload,) = release.server, release.workloads
    start = server["startupProbe"]
    assert start["periodSeconds"] * start["failureThreshold"] > 901
    assert pod_spec(workload)["terminationGracePeriodSeconds"] > 901 + 40
    assert flag(server, "--drain-timeout") == "40s"
    for kind, path in [("startup", "/healthz"), ("liveness", "/healthz"), ("readiness", "/readyz")]:
        assert server[f"{kind}Probe"]["httpGet"]["path"] == path
        assert server[f"{kind}Probe"]["timeoutSeconds"] > 4
    assert set(workload["spec"]["persistentVolumeClaimRetentionPolicy"].values()) == {"Delete"}


@pytest.mark.parametrize(
    ("limit", "limit_bytes"),
    [
        ("98Mi", 98 * MIB),
        ("1.5Gi", 1536 * MIB),
        ("64Gi", 65536 * MIB),
        ("0.1Ti", 2**40 // 10),
        ("262144Ki", 256 * MIB),
        ("500000k", 5 * 10**8),
        ("500M", 5 * 10**8),
        ("2G", 2 * 10**9),
        ("0.1T", 10**11),
        ("1073741824", 1024 * MIB),
        ("'1e9'", 10**9),
    ],
)
def test_memory_is_the_most_that_fits(limit: str, limit_bytes: int) -> None:
    server = render(values=f"resources: {{limits: {{memory: {limit}}}}}").server
    # The server itself, the buffers, memoryReserve, and two threads' eviction policies.
    room = limit_bytes / MIB - (16 + 32 + 32 + 2 * 224 / 1024)
    memory = int(flag(server, "--memory-limit"))
    assert 1.05 * memory <= room < 1.05 * (memory + 1)


@pytest.mark.parametrize(
    ("settings", "buffers", "more_mib", "factor"),
    [
        ("", 32, 0, 1.05),
        ("memoryReserve=0", 32, -32, 1.05),
        ("maxItemSize=100Mi", 124, 0, 1.05),
        ("threads=34", 32, 7, 1.05),
        (f"{OPTIONS['tls']},connections=11264", 32, 80, 1.05),
        (OPTIONS["fleet"], 32, 9 + 32 * 200 / 1024, 1.05),
        (f"{OPTIONS['fleet']},replicas=33", 32, 9 + 64 * 200 / 1024, 1.05),
        ("flash.enabled=true,flash.size=1Ti", 48, 0.625 + 0.9 * 2**17 * 150 / MIB, 1.05),
        (OPTIONS["warm"], 32, 8, 1.05),
        (f"{OPTIONS['warm']},warmRestart.inMemory=true", 32, 8, 2.05),
    ],
)
def test_options_take_their_memory(
    settings: str, buffers: int, more_mib: float, factor: float
) -> None:
    server = render(settings).server
    assert int(flag(server, "--buffer-budget")) == buffers
    room = 1024 - (16 + buffers + 32 + 2 * 224 / 1024 + more_mib)
    memory = int(flag(server, "--memory-limit"))
    assert factor * memory <= room < factor * (memory + 1)


def test_the_guide_has_the_default_memory() -> None:
    memory = flag(render().server, "--memory-limit")
    assert f"`-m {memory}`" in (ROOT / "docs/kubernetes.md").read_text()


@pytest.mark.parametrize(
    ("settings", "limit"),
    [("", f"{32 + 128 + 256 + 3 * 16 + 32}Mi"), (",proxy.resources.limits.memory=2Gi", "2Gi")],
)
def test_the_proxy_has_a_limit(settings: str, limit: str) -> None:
    proxy = container(render(OPTIONS["proxy"] + settings).workloads[1])
    assert proxy["resources"] == {"limits": {"memory": limit}, "requests": {"cpu": "500m"}}


def test_scaling_restarts_the_proxies_but_no_server() -> None:
    before, after = render(OPTIONS["all"]), render(f"{OPTIONS['all']},replicas=4")
    pairs = zip(before.workloads, after.workloads, strict=True)
    assert [a["spec"]["template"] == b["spec"]["template"] for a, b in pairs] == [True, False]


def test_values_reach_the_pods() -> None:
    passed = {
        "affinity": {"nodeAffinity": {}},
        "imagePullSecrets": [{"name": "login"}],
        "nodeSelector": {"disk": "fast"},
        "priorityClassName": "high",
        "tolerations": [{"operator": "Exists"}],
    }
    volume, mount = {"name": "users", "emptyDir": {}}, {"name": "users", "mountPath": "/users"}
    values: Object = {**passed, "extraVolumes": [volume], "extraVolumeMounts": [mount]}
    values |= {"podLabels": {"team": "web"}, "podAnnotations": {"note": "yes"}}
    # A file's numbers are floats to Helm, which prints large ones with an exponent.
    values |= {"connections": 1_000_000, "resources": {"limits": {"memory": "4Gi"}}}
    release = render(OPTIONS["proxy"], yaml.safe_dump(values), name="web")
    names = [it["metadata"]["name"] for it in release.workloads]
    assert names == ["web-corecache", "web-corecache-proxy"]
    for workload in release.workloads:
        assert passed.items() <= pod_spec(workload).items()
        metadata = workload["spec"]["template"]["metadata"]
        assert (metadata["labels"]["team"], metadata["annotations"]["note"]) == ("web", "yes")
    assert pod_spec(release.workloads[0])["volumes"] == [volume]
    assert release.server["volumeMounts"] == [mount]
    assert flag(release.server, "--conn-limit") == "1000000"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("resources.limits.memory=97Mi", "is 97Mi, but these settings need at least 98Mi"),
        ("resources.limits.memory=512m", 'resources.limits.memory is "512m", but must be a size'),
        ("resources.limits.memory=1GB", 'resources.limits.memory is "1GB", but must be a size'),
        ("resources.limits.memory=Gi", "but must be a size"),
        ("resources.limits.memory=-1Gi", "but must be a size"),
        ("resources.limits.memory=null", "resources.limits.memory is needed"),
        ("resources=null", "resources.limits.memory is needed"),
        ("resources.limits.memory=256Gi", "threads must be at least 4"),
        ("maxItemSize=400Mi", "these settings need at least"),
        ("maxItemSize=100", "maxItemSize must be from 1Ki to 1Gi"),
        ("fleet.enabled=true", "needs fleet.secretName"),
        ("tls.enabled=true", "needs tls.secretName"),
        ("warmRestart.enabled=true,warmRestart.size=512Mi", "a full cache needs at least 990Mi"),
        ("flash.enabled=true,flash.size=10", "flash.size must be at least 64Mi"),
        ("proxy.enabled=true,proxy.copies=4", "replicas must be at least that"),
        ("extraArgs={-m 4096}", "set resources.limits.memory"),
        ("extraArgs={--buffer-budget=1g}", "set resources.limits.memory"),
        ("fullnameOverride=1cache", "cannot name the service"),
        ("io=poll", "uring"),
        ("threads=0", "threads"),
        ("fleet.enable=true", "enable"),
    ],
)
def test_bad_values_are_refused(settings: str, message: str) -> None:
    with pytest.raises(RefusalError, match=re.escape(message)):
        render(settings)
