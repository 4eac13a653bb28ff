"""Puts a benchmark's table into the manual, so that each figure stands in one place."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from rmab_envs.files import write_atomically

ROOT = Path(__file__).resolve().parent.parent
AGENTS = ROOT / "benchmarks" / "work" / "agents"  # the trained ones, as ID.NAME.SEED.zip


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (headings, ["---"] * len(headings), *rows))


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return f"{os.cpu_count()} cores of {found[1] if found else platform.processor()}, {platform.system()}"


def publish(page: str, block: str, text: str) -> None:
    """Replace what stands between `<!-- block -->` and `<!-- end -->` on a page of the manual."""
    path = ROOT / "docs" / page
    pattern = re.compile(rf"(<!-- {re.escape(block)} -->\n).*?(<!-- end -->)", re.DOTALL)
    content, count = pattern.subn(lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text(encoding="utf-8"))
    if count != 1:
        raise ValueError(f"{path} must have one block named {block}")
    write_atomically(path, content)
