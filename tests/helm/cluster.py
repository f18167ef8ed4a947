"""Runs a release's pods much as a kubelet would, from nothing but the rendered objects.

A pod has its own network on a bridge, a read-only root, the user and groups of its security
context, and its volumes with the owners and modes that Kubernetes gives them. Its program has
process ID 1. A hosts file stands in for the cluster's DNS. No memory limit is applied.
"""

import errno
import http.client
import itertools
import json
import os
import signal
import struct
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from chart import NAMESPACE, Object, Release, container, pod_spec, selects

PROGRAMS = Path(os.environ["SERVER_BINARY"]).parent
PATIENCE_SECS = 30
IO_URING_SETUP = 425
# What matters here of a runtime's default profile: load the call's number, and refuse that one.
REFUSE_IO_URING = b"".join(
    struct.pack("HBBI", *instruction)
    for instruction in [
        (0x20, 0, 0, 0),
        (0x15, 0, 1, IO_URING_SETUP),
        (0x06, 0, 0, 0x0005_0000 | errno.EPERM),
        (0x06, 0, 0, 0x7FFF_0000),
    ]
)
# No address is used twice, so no neighbour table is ever out of date.
NUMBERS = itertools.count(2)


def run(command: str) -> None:
    subprocess.run(command.split(), check=True)


def wait_until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECS
    while not holds():
        assert time.monotonic() < deadline, f"waited in vain until {what}"
        time.sleep(0.05)


def make_network() -> None:
    assert os.getpid() == 1, "run scripts/check-helm.sh, which makes private namespaces"
    # For the names of the pods' networks.
    run("mount -t tmpfs tmpfs /run")
    run("ip link set lo up")
    # Otherwise a bridge takes the address of one of its ports, and changes it as they come and go.
    run("ip link add lan address 02:00:00:00:00:01 up type bridge")
    run("ip address add 10.0.0.1/24 dev lan")
    run("ip address add fd00::1/64 dev lan nodad")


class Pod:
    def __init__(self, cluster: "Cluster", workload: Object, name: str) -> None:
        self.cluster, self.workload, self.name = cluster, workload, name
        self.spec, self.container = pod_spec(workload), container(workload)
        self.directory = cluster.directory / name
        self.directory.mkdir()
        self.process: subprocess.Popen[bytes] | None = None
        self.pid = 0
        self.volumes = {it["name"]: self.project(it) for it in self.spec.get("volumes", [])}
        for claim in workload["spec"].get("volumeClaimTemplates", []):
            self.volumes[claim["metadata"]["name"]] = self.make_volume(claim["metadata"]["name"])
        self.connect()

    def connect(self) -> None:
        """Gives it a new network and address, as when a pod is replaced."""
        number = next(NUMBERS)
        self.network = net = f"pod{number}"
        self.ip = f"fd00::{number}" if self.cluster.is_ipv6 else f"10.0.0.{number}"
        suffix = "/64 nodad" if self.cluster.is_ipv6 else "/24"
        run(f"ip netns add {net}")
        run(f"ip link add {net} master lan up type veth peer name eth0 netns {net}")
        run(f"ip -netns {net} address add dev eth0 {self.ip}{suffix}")
        run(f"ip -netns {net} link set eth0 up")
        run(f"ip -netns {net} link set lo up")

    def make_volume(self, name: str) -> Path:
        path = self.directory / name
        path.mkdir()
        group = self.spec["securityContext"].get("fsGroup")
        os.chown(path, 0, group or 0)
        path.chmod(0o2775 if group else 0o755)
        return path

    def project(self, volume: Object) -> Path:
        if source := volume.get("secret"):
            data = self.cluster.secrets[source["secretName"]]
        else:
            source = volume["configMap"]
            data = self.cluster.release.named("ConfigMap", source["name"])["data"]
        path = self.make_volume(volume["name"])
        files = path / "..data"
        files.mkdir()
        for item in source.get("items", [{"key": key, "path": key} for key in data]):
            (files / item["path"]).write_text(data[item["key"]])
            (files / item["path"]).chmod(source.get("defaultMode", 0o644))
            (path / item["path"]).symlink_to(Path(files.name, item["path"]))
        return path

    def command(self) -> list[str]:
        """From bubblewrap's flags on."""
        context = self.spec["securityContext"]
        words = ["--die-with-parent", "--unshare-pid", "--as-pid-1", "--clearenv"]
        words += ["--proc", "/proc", "--dev", "/dev"]
        for path in filter(Path.exists, map(Path, ["/usr", "/bin", "/lib", "/lib64"])):
            words += ["--ro-bind", str(path), str(path)]
        mounts = [(self.cluster.directory / "etc" / it, f"/etc/{it}", True) for it in Cluster.ETC]
        program = self.container["command"][0]
        mounts.append((PROGRAMS / program, f"/programs/{program}", True))
        for mount in self.container.get("volumeMounts", []):
            mounts.append((self.volumes[mount["name"]], mount["mountPath"], mount.get("readOnly")))
        for source, target, is_read_only in mounts:
            for parent in reversed(Path(target).parents[:-1]):
                words += ["--dir", str(parent)]
            words += ["--ro-bind" if is_read_only else "--bind", str(source), target]
        words += ["--remount-ro", "/", "--setenv", "PATH", "/programs:/usr/bin"]
        arguments: list[str] = self.container["args"]
        for variable in self.container["env"]:
            assert variable["valueFrom"]["fieldRef"]["fieldPath"] == "status.podIP"
            words += ["--setenv", variable["name"], self.ip]
            arguments = [it.replace(f"$({variable['name']})", self.ip) for it in arguments]
        words += ["setpriv", f"--reuid={context['runAsUser']}", f"--regid={context['runAsGroup']}"]
        words += [f"--groups={context.get('fsGroup', context['runAsGroup'])}", "--no-new-privs"]
        words += ["--inh-caps=-all", "--bounding-set=-all"]
        return [*words, *self.container["command"], *arguments]

    def start(self, *more: str) -> None:
        info, profile = self.directory / "info", self.directory / "profile"
        profile.write_bytes(REFUSE_IO_URING)
        with self.log_path.open("wb") as log, info.open("wb") as told, profile.open("rb") as rules:
            words = ["nsenter", f"--net=/run/netns/{self.network}", "bwrap"]
            words += ["--info-fd", str(told.fileno())]
            if self.spec["securityContext"]["seccompProfile"]["type"] == "RuntimeDefault":
                words += ["--seccomp", str(rules.fileno())]
            self.process = process = subprocess.Popen(
                [*words, *self.command(), *more],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[told.fileno(), rules.fileno()],
            )
        wait_until("it runs", lambda: "}" in info.read_text() or process.poll() is not None)
        assert "}" in info.read_text(), self.log()
        self.pid = json.loads(info.read_text())["child-pid"]

    @property
    def log_path(self) -> Path:
        return self.directory / "log"

    def log(self) -> str:
        return self.log_path.read_text()

    def wait(self) -> int:
        assert self.process
        return self.process.wait(PATIENCE_SECS)

    def check(self) -> int:
        self.start("--check")
        return self.wait()

    def stop(self) -> int:
        os.kill(self.pid, signal.SIGTERM)
        return self.wait()

    def kill(self) -> None:
        if self.process and self.process.poll() is None:
            os.kill(self.pid, signal.SIGKILL)
            self.wait()

    def port(self, name: str) -> int:
        ports = {it["name"]: int(it["containerPort"]) for it in self.container["ports"]}
        return ports[name]

    def answers(self, port: str, path: str) -> bool:
        assert self.process
        assert self.process.poll() is None, self.log()
        connection = http.client.HTTPConnection(self.ip, self.port(port), timeout=5)
        try:
            connection.request("GET", path)
            return connection.getresponse().status == http.client.OK
        except OSError:
            return False
        finally:
            connection.close()

    def passes_probes(self) -> bool:
        probes = [self.container[f"{it}Probe"] for it in ["startup", "liveness", "readiness"]]
        return all(self.answers(**probe["httpGet"]) for probe in probes)

    def ctl(self, *words: str) -> str:
        """Gives what corecache-ctl prints, be it an error."""
        host = f"[{self.ip}]" if self.cluster.is_ipv6 else self.ip
        address, flags = f"{host}:{self.port('memcache')}", []
        if tls := self.volumes.get("tls"):
            address = f"tls://{address}"
            flags = [f"--tls-ca={tls}/tls.crt", f"--tls-name=corecache.{NAMESPACE}.svc"]
            if self.cluster.shows_certificate:
                flags += [f"--tls-cert={tls}/tls.crt", f"--tls-key={tls}/tls.key"]
        command = [str(PROGRAMS / "corecache-ctl"), "--server", address, *flags, *words]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        return (done.stdout + done.stderr).strip()


class Cluster:
    ETC = ("hosts", "host.conf", "nsswitch.conf")

    def __init__(
        self, release: Release, directory: Path, secrets: dict[str, Object], is_ipv6: bool
    ) -> None:
        self.release, self.directory, self.secrets = release, directory, secrets
        self.is_ipv6, self.shows_certificate = is_ipv6, True
        self.pods = [
            Pod(self, workload, f"{workload['metadata']['name']}-{ordinal}")
            for workload in release.workloads
            for ordinal in range(workload["spec"]["replicas"])
        ]
        self.servers = [it for it in self.pods if it.workload["kind"] == "StatefulSet"]
        self.proxies = [it for it in self.pods if it not in self.servers]
        (directory / "etc").mkdir()
        (directory / "etc/host.conf").write_text("multi on\n")
        (directory / "etc/nsswitch.conf").write_text("hosts: files\n")
        self.publish_names()

    def publish_names(self) -> None:
        lines = []
        for service, pod in itertools.product(self.release.all("Service"), self.pods):
            name, spec = service["metadata"]["name"], service["spec"]
            if spec.get("clusterIP") == "None" and selects(spec["selector"], pod.workload):
                domain = f"{name}.{NAMESPACE}.svc.cluster.local"
                lines.append(f"{pod.ip} {domain}\n")
                if pod.workload["spec"].get("serviceName") == name:
                    lines.append(f"{pod.ip} {pod.name}.{domain}\n")
        (self.directory / "etc/hosts").write_text("".join(lines))

    def start(self) -> None:
        for pods in [self.servers, self.proxies]:
            for pod in pods:
                pod.start()
            for pod in pods:
                wait_until(f"{pod.name} passes its probes", pod.passes_probes)

    def close(self) -> None:
        for pod in self.pods:
            pod.kill()
            if pod.process:
                print(f"--- {pod.name}\n{pod.log()}")
