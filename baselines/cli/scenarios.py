"""`rmab list`."""

import textwrap
from typing import Annotated

import typer

from baselines.cli import options, output
from baselines.compare.text import printable

_WIDTH = 100
_VALUE_WIDTH = 76  # a longer value is cut short, so that it fits on the line of its name
_READ = 10_000  # characters of a value that are looked at, since a replay's can be megabytes long


def _list_all() -> None:
    from rmab_envs.registry import definition, ids
    from rmab_envs.scenarios import group_of

    groups: dict[str, list[str]] = {}
    for id in ids():
        groups.setdefault(group_of(id), []).append(id.removeprefix("rmab/"))
    for heading, names in groups.items():
        output.say(f"{heading}:")
        for name in names:
            output.say(f"{name:<{max(map(len, names))}}  {printable(definition(name).summary)}".rstrip())
        output.say()
    output.say("`rmab list ID` shows the rules, arguments, spaces and agents of one.")


def _say(text: str, lead: str = "") -> None:
    indents = {"initial_indent": lead, "subsequent_indent": " " * len(lead)}
    output.say(textwrap.fill(printable(text), _WIDTH, break_on_hyphens=False, **indents))  # type: ignore[arg-type]


def _show(name: str) -> None:
    from baselines.compare.description import describe, paragraphs
    from baselines.compare.named_scenario import short_name
    from rmab_envs.scenario_file import load_scenario

    about = describe(load_scenario(name))
    _say(f"{short_name(name)}: {about.summary}")
    output.say()
    _say(about.story)
    for heading, text in about.rules.items():
        output.say(f"\n{heading}:")
        for paragraph in paragraphs(text):
            _say(paragraph.removeprefix("- "), "  - " if paragraph.startswith("- ") else "  ")
    output.say("\nEpisode:")
    _say(about.episode, "  ")
    output.say("\nArguments, for --set NAME=VALUE or gym.make:")
    for argument in about.arguments:
        value = textwrap.shorten(argument.literal[:_READ], _VALUE_WIDTH, placeholder=" ...")
        _say(f"{argument.name} = {value}" if value else argument.name, "  ")
        if argument.meaning:
            _say(argument.meaning, "      ")
    output.say("\nSpaces:")
    for part, text in about.spaces.items():
        _say(text, f"  {part + ':':<18} ")
    output.say("\nAgents:")
    _say(", ".join(about.quick), "  ")
    if about.slow:
        _say(f"Slow, so played only when named in --agents: {', '.join(about.slow)}", "  ")


def command(
    scenario: Annotated[str | None, typer.Argument(help=options.SCENARIO_HELP)] = None,
    imports: options.Imports = None,
) -> None:
    """List the ids, or show the rules, arguments, spaces and agents of one scenario."""
    if scenario is None:
        _list_all()
    else:
        _show(scenario)
