"""Checks the manual. scripts/check-docs.sh runs this, and scripts/check-clients.sh lints it."""

import argparse
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import console
from page import Page

MOST_WORDS = 30_000
PROGRAMS = ["corecache", "corecache-bench", "corecache-ctl", "corecache-proxy"]


def dead_links(page: Page) -> Iterator[str]:
    for number, target in page.links():
        name, _, anchor = target.partition("#")
        path = page.path.parent / name if name else page.path
        if not path.exists():
            yield f"{page.path}:{number}: there is no {name}"
        elif anchor and path.suffix == ".md" and anchor not in Page.read(path).anchors():
            yield f"{page.path}:{number}: {path} has no heading #{anchor}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="check-docs.sh")
    parser.add_argument("programs", metavar="BIN_DIR", type=Path)
    parser.add_argument("pages", metavar="PAGE", type=Path, nargs="*", help="run only these")
    arguments = parser.parse_args()
    programs = arguments.programs.resolve()
    for name in PROGRAMS:
        if not os.access(programs / name, os.X_OK):
            parser.error(f"{programs} has no {name}")
    chosen = {path.resolve(strict=True) for path in arguments.pages}

    os.chdir(Path(__file__).resolve().parents[2])
    docs = sorted(Path("docs").rglob("*.md"))
    readme = Page.read(Path("README.md"))
    pages = [readme, *map(Page.read, [Path("CONTRIBUTING.md"), *docs])]
    faults = [fault for page in pages for fault in dead_links(page)]

    linked = {Path(target.partition("#")[0]) for _, target in readme.links()}
    faults += [f"README.md does not link {path}" for path in docs if path not in linked]

    words = sum(len(path.read_text(encoding="utf-8").split()) for path in docs)
    if words > MOST_WORDS:
        faults.append(f"docs/ has {words:,} words, and may have {MOST_WORDS:,}")

    running = [page for page in pages if not chosen or page.path.resolve() in chosen]
    faults += [fault for page in running for fault in console.faults(page, programs)]

    for fault in faults:
        print(fault, file=sys.stderr)
    count = sum(1 for page in running for _ in console.commands(page))
    print(f"{len(pages)} pages, {words:,} words in docs/, {count} commands, {len(faults)} faults")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
