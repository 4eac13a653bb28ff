"""Options that several subcommands share."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from baselines.cli.parsing import LIST, PAIR
from rmab_envs import packages

Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar=PAIR, help="Replace an argument of the scenario. The value is JSON."),
]
Agents = Annotated[
    str | None,
    typer.Option(
        metavar=LIST,
        help="Baselines, NAME=runs/*.zip, module:function or NAME=module:function@runs/*.pt. "
        "Default: the quick baselines.",
    ),
]
Episodes = Annotated[
    int | None, typer.Option(help="How many to play. Default: 1000, or fewer if long; for a replay, each window.")
]
Seed = Annotated[int, typer.Option(help="The seed of the first episode. Episode i has seed + i.")]
Out = Annotated[Path | None, typer.Option(help="Write every episode's return to this JSON file.")]
Hindsight = Annotated[
    bool, typer.Option("--hindsight", help="Also compute the hindsight bound, which may be tighter but is slow.")
]
Workers = Annotated[int, typer.Option(help="Local processes to share the work.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to share the work.")]
Plain = Annotated[bool, typer.Option("--plain", help="Use plain means, without removing luck (a control variate).")]
Latex = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the ranking as a LaTeX table.")]
Interval = Annotated[
    str, typer.Option(help="The interval over training seeds: student, or cautious, which is about twice as wide.")
]
SCENARIO_HELP = "An id from `rmab list`, package:namespace/Name-v0, or a scenario file."


def _import(names: list[str] | None) -> list[str]:
    for name in names or []:
        packages.import_package(name)
    return names or []


Imports = Annotated[
    list[str] | None,
    typer.Option("--import", metavar="PACKAGE", help="Import a module that registers ids or agents.", callback=_import),
]


def pairs(flag: str, items: list[str] | None) -> dict[str, str]:
    """`NAME=VALUE` items as a mapping."""
    result: dict[str, str] = {}
    for item in items or []:
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals):
            raise ValueError(f"{flag} takes {PAIR}; got {item!r}")
        if result.setdefault(name, value) != value:
            raise ValueError(f"{flag} gives {name} twice")
    return result


def _value(text: str) -> Any:
    """What is not JSON is a word, such as `binary`, or Python's `True` and `False`."""
    try:
        return json.loads(text)
    except ValueError:
        return {"True": True, "False": False}.get(text, text)


def settings(items: list[str] | None, flag: str = "--set") -> dict[str, Any]:
    """The values of `--set`."""
    return {name: _value(text) for name, text in pairs(flag, items).items()}


def value_lists(items: list[str] | None, flag: str) -> dict[str, list[Any]]:
    """The values of `NAME=A,B,C`. A value may be a JSON list, with commas of its own."""
    found = {}
    for name, text in pairs(flag, items).items():
        values = _value(f"[{text}]")
        found[name] = values if isinstance(values, list) else [_value(part.strip()) for part in text.split(",")]
    return found
