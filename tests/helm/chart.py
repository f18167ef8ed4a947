"""Renders the chart, and names the sets of values that the tests try."""

import functools
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

ROOT = Path(__file__).resolve().parents[2]
# The variable lets you try the tests on a changed copy.
CHART = Path(os.environ.get("CHART", ROOT / "packaging/helm/corecache"))
NAMESPACE = "shop"

Object = dict[str, Any]

OPTIONS = {
    "defaults": "",
    "fleet": "fleet.enabled=true,fleet.secretName=key",
    "tls": "tls.enabled=true,tls.secretName=certificate",
    "warm": "warmRestart.enabled=true",
    "flash": "flash.enabled=true,flash.size=64Mi",
    "proxy": "proxy.enabled=true",
    "monitor": "serviceMonitor.enabled=true",
}
OPTIONS["all"] = ",".join(
    [
        *filter(None, OPTIONS.values()),
        "tls.requireClientCertificate=true,warmRestart.keySecretName=key,proxy.copies=2",
        "logFormat=json,maxItemSize=2Mi,extraArgs={--target-hit-ratio=95%}",
    ]
)


class RefusalError(Exception):
    """Has what helm printed."""


def helm(*arguments: str | Path, values: str = "") -> str:
    done = subprocess.run(
        ["helm", *arguments], input=values, capture_output=True, text=True, check=False
    )
    if done.returncode != 0:
        raise RefusalError(done.stdout + done.stderr)
    return done.stdout


@dataclass
class Release:
    objects: list[Object]

    def all(self, *kinds: str) -> list[Object]:
        return [it for it in self.objects if it["kind"] in kinds]

    def named(self, kind: str, name: str) -> Object:
        (found,) = (it for it in self.all(kind) if it["metadata"]["name"] == name)
        return found

    @property
    def workloads(self) -> list[Object]:
        return [*self.all("StatefulSet"), *self.all("Deployment")]

    @property
    def server(self) -> Object:
        return container(self.workloads[0])


@functools.cache
def render(settings: str = "", values: str = "", name: str = "corecache") -> Release:
    """`settings` are for --set, and `values` is a file's text. The two give numbers other types."""
    flags = ["--namespace", NAMESPACE, "--set", settings, "--values", "-"]
    text = helm("template", name, CHART, *flags, values=values)
    return Release([it for it in yaml.safe_load_all(text) if it])


def pod_spec(workload: Object) -> Object:
    spec: Object = workload["spec"]["template"]["spec"]
    return spec


def container(workload: Object) -> Object:
    containers: list[Object] = pod_spec(workload)["containers"]
    (only,) = containers
    return only


def flag(of: Object, name: str) -> str:
    arguments: list[str] = of["args"]
    (value,) = (it.partition("=")[2] for it in arguments if it.startswith(f"{name}="))
    return value


def selects(selector: Object, workload: Object) -> bool:
    return bool(selector.items() <= workload["spec"]["template"]["metadata"]["labels"].items())
