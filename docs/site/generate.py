"""Writes the pages that come from live objects: the ids, the commands, the public names and the boards.

The manual's pages include the `.txt` files. Everything lands in `docs/generated`, which is not kept in git.
"""

import importlib
import inspect
import re
import shutil
import tomllib
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import typer
from sphinx.ext.napoleon import Config, GoogleDocstring

from baselines.cli import app
from baselines.compare.description import describe
from baselines.compare.leaderboard import page
from baselines.compare.recording import Recording
from baselines.compare.results import load_results
from rmab_envs.scenario_file import Scenario
from rmab_envs.scenarios import FAMILY_TITLES, SCENARIOS

DOCS = Path(__file__).parent.parent
OUT = DOCS / "generated"
PUBLIC = tomllib.loads((DOCS / "public.toml").read_text(encoding="utf-8"))
_SHORT = 60  # a longer value is folded away
_CARD = (0, 0, 592, 296)


def _table(headings: list[str], rows: list[list[str]]) -> str:
    lines = (headings, ["---"] * len(headings), *rows)
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def _value(text: str) -> str:
    if len(text) <= _SHORT:
        return f"`{text}`" if text else ""
    return f"<details><summary><code>{escape(text[:20])}…</code></summary><code>{escape(text)}</code></details>"


def _draw(id: str, seed: int) -> None:
    """The busiest of the first frames of an episode, whole and as a card."""
    frames = Recording("random", Scenario(id).model(), seed, 12).frames[1:]
    frame = max((each.convert("RGB") for each in frames), key=lambda each: np.ptp(each.crop(_CARD), axis=2).sum())
    frame.save(OUT / "ids" / f"{id}.png")
    frame.crop((*_CARD[:3], min(_CARD[3], frame.height))).save(OUT / "static" / f"{id}.png")


def _id_page(id: str) -> str:
    about, family = describe(Scenario(id)), SCENARIOS[id].family
    arguments = [[f"`{name}`", _value(value), meaning] for name, value, meaning in about.arguments]
    quick, slow = (", ".join(f"`{name}`" for name in names) for names in (about.quick, about.slow))
    return f"""# {id}

**{about.summary[0].upper()}{about.summary[1:]}.** {about.story} [The family's page](../../{family}.md) has the rules.

```python
env = gym.make("rmab_envs:rmab/{id}")
```

## Arguments

{_table(["Argument", "Default", "Meaning"], arguments)}

## Spaces

{_table(["Part", "Holds"], [[part, f"`{text}`"] for part, text in about.spaces.items()])}

## Agents

[The baselines](../../agents.md#baselines) that fit are {quick}.{f" Played only when named: {slow}." * bool(slow)}

## One step

![A step of {id} under random actions]({id}.png)
"""


def _gallery() -> str:
    parts = []
    for family, heading in FAMILY_TITLES.items():
        ids = [id for id, scenario in SCENARIOS.items() if scenario.family == family]
        cards = "".join(
            f'<a href="generated/ids/{id}.html"><img src="_static/{id}.png" alt="">'
            f"<b>{id}</b><span>{escape(SCENARIOS[id].summary)}</span></a>"
            for id in ids
        )
        pages = "\n".join(f"generated/ids/{id}" for id in ids)
        parts.append(f'## {heading}\n\n<div class="gallery">{cards}</div>\n\n```{{toctree}}\n:hidden:\n{pages}\n```\n')
    return "\n".join(parts)


def _commands() -> str:
    parts = []
    for name, command in typer.main.get_command(app).commands.items():
        rows = []
        for param in command.params:
            is_option = param.opts[0].startswith("-")
            takes = f" {param.metavar or param.name.upper()}" * (is_option and not param.is_flag)
            usage = " / ".join([*param.opts, *param.secondary_opts]) + takes if is_option else param.name.upper()
            unset = any(param.default is nothing for nothing in (None, False)) or param.default in ("", [], ())
            rows.append([f"`{usage}`", "" if unset else f"`{param.default}`", param.help.replace("*", r"\*")])
        parts.append(f"## rmab {name}\n\n{command.help}\n\n{_table(['Option', 'Default', 'Meaning'], rows)}\n")
    return "\n".join(parts)


def _module_page(name: str) -> str:
    module = importlib.import_module(name)
    parts = [f"{name}\n{'=' * len(name)}\n\n{module.__doc__}\n\n.. currentmodule:: {name}\n"]
    for member, inner in PUBLIC["reference"][name].items():
        value = getattr(module, member)
        members = f":members: {', '.join(inner)}" if inner else ""
        if inspect.ismodule(value):
            parts.append(f".. py:data:: {member}\n\n   .. automodule:: {value.__name__}\n      {members}\n")
        elif inspect.isclass(value):
            parts.append(f".. autoclass:: {member}\n   {members}\n")
        elif callable(value):
            parts.append(f".. autofunction:: {member}\n")
        else:
            keys = (
                f"A mapping with the keys {', '.join(f'`{key}`' for key in value)}."
                if isinstance(value, dict)
                else value
            )
            parts.append(f".. py:data:: {member}\n\n   {keys}\n")
        parts.append(f".. currentmodule:: {name}\n")
    return "\n".join(parts)


def _module_index() -> str:
    """The menu of the modules' pages, and a table of the public names that have no page."""
    menu = "".join(f"generated/modules/{name}\n" for name in PUBLIC["reference"])
    rows = [[f"`{home}`", ", ".join(f"`{name}`" for name in names)] for home, names in PUBLIC["elsewhere"].items()]
    return f"```{{toctree}}\n:maxdepth: 1\n{menu}```\n\n## Other public names\n\n{_table(['Module', 'Names'], rows)}\n"


def _board(folder: Path) -> str:
    body = page.body(load_results(folder), f"../../_static/{folder.name}/results.json")
    return f"---\nhide-toc: true\n---\n# Leaderboard: {folder.name}\n\n```{{raw}} html\n{body}\n```\n"


def _read_args(sphinx: Any, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Only a docstring with that section is read in Google's style, which would take other colons for types."""
    if "Args:" in lines:
        lines[:] = GoogleDocstring(lines, Config(napoleon_use_param=False)).lines()


def _shorten(sphinx: Any, what: str, name: str, value: Any, options: Any, *texts: str | None) -> tuple:
    """Types go by their bare names."""
    return tuple(text and re.sub(r"~(\w+\.)+|(?<=ndarray)\[.*?dtype\[.*?\]\]", "", text) for text in texts)


def generate(sphinx: Any, config: Any) -> None:
    shutil.rmtree(OUT, ignore_errors=True)
    for folder in ("ids", "modules", "boards", "static"):
        (OUT / folder).mkdir(parents=True)
    pages = {"gallery.txt": _gallery(), "commands.txt": _commands()}
    for seed, id in enumerate(SCENARIOS):
        _draw(id, seed)
        pages[f"ids/{id}.md"] = _id_page(id)
    pages |= {f"modules/{name}.rst": _module_page(name) for name in PUBLIC["reference"]}
    pages["modules.txt"] = _module_index()
    for results in (DOCS.parent / "benchmarks" / "leaderboard").glob("*/results.json"):
        pages[f"boards/{results.parent.name}.md"] = _board(results.parent)
        (OUT / "static" / results.parent.name).mkdir()
        shutil.copy(results, OUT / "static" / results.parent.name)
    for name, text in pages.items():
        (OUT / name).write_text(text, encoding="utf-8")


def setup(sphinx: Any) -> dict[str, bool]:
    sphinx.connect("config-inited", generate)
    sphinx.connect("autodoc-process-docstring", _read_args)
    sphinx.connect("autodoc-process-signature", _shorten)
    return {"parallel_read_safe": True}
