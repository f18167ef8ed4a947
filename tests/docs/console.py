"""Runs a page's `console` blocks in one shell, and compares what they print.

The shell has a network namespace with only a loopback, so a command cannot reach any server but
the page's own. It is also the first process of a PID namespace, so those servers end with it.
"""

import os
import re
import select
import shlex
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from page import Page

PATIENCE_SECS = 20
POLL_SECS = 0.05
REPEAT_MARK = "# after a moment"


class MismatchError(Exception):
    pass


@dataclass
class Command:
    line: int
    text: str
    shown: list[str] = field(default_factory=list)

    def is_unfinished(self) -> bool:
        if document := re.search(r"<<'?(\w+)", self.text):
            return not self.text.endswith(f"\n{document[1]}")
        return self.text.endswith(("\\", "|"))

    def is_background(self) -> bool:
        return self.text.endswith("&")

    def accepts(self, status: int, output: str) -> bool:
        if not self.shown:
            return status == 0
        # A server may log more than the lines that say it is ready.
        shown = ["...", *self.shown, "..."] if self.is_background() else self.shown
        pattern = "".join(
            r"(?:.*\n)*" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + "\n"
            for line in shown
        )
        printed = "".join(f"{line.rstrip()}\n" for line in output.splitlines())
        return re.fullmatch(pattern, printed) is not None


def commands(page: Page) -> Iterator[Command]:
    for block in page.consoles:
        found: list[Command] = []
        for number, text in block:
            if found and found[-1].is_unfinished():
                found[-1].text += f"\n{text}"
            elif text.startswith("$ "):
                found.append(Command(number, text[2:].rstrip()))
            elif found:
                found[-1].shown.append(text.rstrip())
            else:
                raise SystemExit(f"{page.path}:{number}: a console block must start with `$ `")
        yield from found


class Shell:
    def __init__(self, programs: Path, scratch: Path) -> None:
        self.scratch = scratch
        home = scratch / "home"
        home.mkdir()
        as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
        self.process = subprocess.Popen(
            ["unshare", *as_root, "--net", "--pid", "--kill-child", "bash"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            cwd=home,
            env={
                "PATH": f"{programs}:/usr/sbin:/usr/bin:/sbin:/bin",
                "HOME": str(home),
                "LC_ALL": "C.UTF-8",
            },
        )

    def run(self, text: str, log: Path) -> int:
        assert self.process.stdin
        assert self.process.stdout
        script = f"eval {shlex.quote(text)} </dev/null >{shlex.quote(str(log))} 2>&1; echo $?\n"
        try:
            self.process.stdin.write(script.encode())
        except BrokenPipeError:
            raise MismatchError(f"$ {text}\nfound no shell") from None
        if not select.select([self.process.stdout], [], [], PATIENCE_SECS)[0]:
            raise MismatchError(f"$ {text}\ndid not end in {PATIENCE_SECS} s")
        if not (status := self.process.stdout.readline()):
            raise MismatchError(f"$ {text}\nfound no shell, or ended it")
        return int(status)

    def check(self, command: Command) -> None:
        log = self.scratch / f"{command.line}.log"
        repeats = command.text.endswith(REPEAT_MARK)
        deadline = time.monotonic() + PATIENCE_SECS
        status = self.run(command.text, log)
        while not command.accepts(status, output := log.read_text("utf-8", "replace")):
            if not (repeats or command.is_background()) or time.monotonic() > deadline:
                shown = "".join(f"{line}\n" for line in command.shown)
                raise MismatchError(
                    f"$ {command.text}\n--- the page shows\n{shown}"
                    f"--- it ended with status {status}, and printed\n{output}"
                )
            time.sleep(POLL_SECS)
            if repeats:
                status = self.run(command.text, log)

    def close(self) -> None:
        self.process.kill()
        self.process.communicate()


def faults(page: Page, programs: Path) -> Iterator[str]:
    """Stops at the first fault, since later commands build on earlier ones."""
    if not page.consoles:
        return
    with tempfile.TemporaryDirectory(prefix="corecache-docs-") as scratch:
        shell = Shell(programs, Path(scratch))
        try:
            for command in [Command(0, "set -o pipefail; ip link set lo up"), *commands(page)]:
                shell.check(command)
        except MismatchError as error:
            yield f"{page.path}:{command.line}: {error}"
        finally:
            shell.close()
