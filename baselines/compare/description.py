"""Describes a scenario from its live objects, for `rmab list` and for the manual."""

import inspect
import json
import re
import textwrap
from typing import Any, NamedTuple

from gymnasium import spaces

from baselines.families.catalogue import agents_for, is_slow
from rmab_envs.core import checks
from rmab_envs.core.model import Model
from rmab_envs.registry import definition
from rmab_envs.scenario_file import Scenario

# The sections of a model's docstring that state its rules, in the order in which they are shown.
HEADINGS = ("Dynamics", "Action", "Reward", "Observation", "Source", "Our choices", "Unconfirmed")


class Argument(NamedTuple):
    name: str
    value: str  # as JSON, and empty if it is not set
    meaning: str

    @property
    def literal(self) -> str:
        """The value in a spelling that both Python and `--set` read."""
        return {"true": "True", "false": "False"}.get(self.value, self.value)


class Description(NamedTuple):
    summary: str  # the id's one line
    story: str  # the first paragraph of the model's docstring
    arguments: list[Argument]
    spaces: dict[str, str]
    quick: list[str]  # the baselines that fit, and are played by default
    slow: list[str]  # those that are played only when they are named
    rules: dict[str, str]  # the text under each of `HEADINGS` that the docstring has
    episode: str  # how an episode ends, and what its return is


def _section(owner: type, heading: str) -> str:
    """The indented text under a heading of a class's own docstring, or "" if it has no such heading."""
    docstring = inspect.cleandoc(owner.__doc__ or "")
    found = re.search(rf"^{heading}:\n((?: .*\n|\n)+)", docstring + "\n", re.MULTILINE)
    return textwrap.dedent(found[1]).strip() if found else ""


def rules(owner: type[Model]) -> dict[str, str]:
    """The rules that a model's docstring states, by heading. A parent's are left out, since they may not hold."""
    return {heading: text for heading in HEADINGS if (text := _section(owner, heading))}


def paragraphs(text: str) -> list[str]:
    """The paragraphs and the list items of a section, each on one line."""
    return [" ".join(part.split()) for part in re.split(r"\n\n|\n(?=- )", text)]


def _meanings(owner: type) -> dict[str, str]:
    entries = re.findall(r"^(\w+): (.*(?:\n .*)*)", _section(owner, "Args"), re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in entries}


def _arguments(model: Model) -> list[Argument]:
    meanings: dict[str, str] = {}
    values: dict[str, Any] = {}
    for owner in reversed(type(model).__mro__[:-1]):
        meanings |= _meanings(owner)
        parameters = inspect.signature(owner.__init__).parameters.values()  # type: ignore[misc]
        values |= {each.name: each.default for each in parameters if each.default is not each.empty}
    text = json.dumps(checks.plain(values | model.arguments), default=str)
    values = json.loads(text, parse_float=lambda number: float(f"{float(number):.12g}"))  # drops rounding errors
    return [
        Argument(name, "" if values.get(name) is None else json.dumps(values[name]), meanings.get(name, ""))
        for name in model.argument_names()
    ]


def _space(space: spaces.Space) -> str:
    if isinstance(space, spaces.Box):
        return f"Box({space.low.min():g}, {space.high.max():g}, {space.shape}, {space.dtype})"
    return str(space)


def _spaces(model: Model) -> dict[str, str]:
    arm, context = (
        ", ".join(field.name if field.size is None else f"{field.name}[{field.size}]" for field in fields)
        for fields in (model.arm_fields, model.context_fields)
    )
    parts = {f"each arm, of {model.n_arms:,}": arm} if arm else {}
    observation, action = _space(model.observation_space()), _space(model.action_space())
    return {"observation": observation, **parts, "context": context, "action": action}


def _episode(model: Model) -> str:
    if model.terminates:
        end = f"An episode terminates after at most {model.horizon:,} time steps."
    else:
        end = f"An episode is truncated after {model.horizon:,} time steps."
    discounted = "" if model.discount == 1 else f", discounted by {model.discount:g} for each step"
    return f"{end} Its return is the sum of its rewards{discounted}."


def describe(scenario: Scenario) -> Description:
    """All that `rmab list ID` and the id's page say about a scenario."""
    model = scenario.model()
    summary = definition(scenario.env).summary
    if scenario.kwargs:
        summary += "; with other arguments"
    agents = agents_for(model)
    slow = [name for name in agents if is_slow(name, model)]
    return Description(
        summary=summary,
        story=paragraphs(inspect.cleandoc(type(model).__doc__ or ""))[0],
        arguments=_arguments(model),
        spaces=_spaces(model),
        quick=[name for name in agents if name not in slow],
        slow=slow,
        rules=rules(type(model)),
        episode=_episode(model),
    )
