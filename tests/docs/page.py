"""A Markdown page, taken apart into its prose and its `console` blocks."""

import re
from dataclasses import dataclass, field
from pathlib import Path

Line = tuple[int, str]


@dataclass
class Page:
    path: Path
    prose: list[Line] = field(default_factory=list)
    consoles: list[list[Line]] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> "Page":
        page = cls(path)
        lines = enumerate(path.read_text(encoding="utf-8").splitlines(), start=1)
        for number, text in lines:
            fence = re.fullmatch(r"( *)```(.*)", text)
            if not fence:
                page.prose.append((number, text))
                continue
            block = []
            for inner_number, inner in lines:
                if inner.strip() == "```":
                    break
                block.append((inner_number, inner.removeprefix(fence[1])))
            else:
                raise SystemExit(f"{path}:{number}: this block is never closed")
            if fence[2].strip() == "console":
                page.consoles.append(block)
        return page

    def anchors(self) -> set[str]:
        """The names that GitHub gives to the headings."""
        found: set[str] = set()
        for _, text in self.prose:
            if heading := re.fullmatch(r"#+ (.*)", text):
                title = re.sub(r"\]\(.*?\)", "", heading[1]).lower()
                name = stem = re.sub(r"[^\w -]", "", title).replace(" ", "-")
                repeats = 0
                while name in found:
                    repeats += 1
                    name = f"{stem}-{repeats}"
                found.add(name)
        return found

    def links(self) -> list[Line]:
        """The targets of the links and images that name no scheme."""
        return [
            (number, inline or defined)
            for number, text in self.prose
            for inline, defined in re.findall(
                r"\]\(([^)\s]+)|^\[[^]]+\]: +(\S+)", re.sub(r"`[^`]*`", "", text)
            )
            if not re.match(r"[a-z]+:", inline or defined)
        ]
