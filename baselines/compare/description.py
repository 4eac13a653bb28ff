"""Describes a scenario from its live objects, for `rmab list` and for the manual."""

import inspect
import json
import re
from typing import Any, NamedTuple

from gymnasium import spaces

from baselines.families.catalogue import agents_for, is_slow
from rmab_envs.core import checks
from rmab_envs.core.model import Model
from rmab_envs.registry import definition
from rmab_envs.scenario_file import Scenario


class Argument(NamedTuple):
    name: str
    value: str  # as JSON, and empty if it is not set
    meaning: str


class Description(NamedTuple):
    summary: str
    story: str
    arguments: list[Argument]
    spaces: dict[str, str]
    quick: list[str]
    slow: list[str]


def _meanings(owner: type) -> dict[str, str]:
    section = inspect.cleandoc(owner.__doc__ or "").partition("Args:\n")[2]
    entries = re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", section, re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in entries}


def _arguments(model: Model) -> list[Argument]:
    meanings, values = dict[str, str](), dict[str, Any]()
    for owner in reversed(type(model).__mro__[:-1]):
        meanings |= _meanings(owner)
        parameters = inspect.signature(owner.__init__).parameters.values()  # type: ignore[misc]
        values |= {each.name: each.default for each in parameters if each.default is not each.empty}
    text = json.dumps(checks.plain(values | model.arguments), default=str)
    values = json.loads(text, parse_float=lambda number: float(f"{float(number):.12g}"))  # without the rounding's tail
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
        ", ".join(field.name + f"[{field.size}]" * (field.size is not None) for field in fields)
        for fields in (model.arm_fields, model.context_fields)
    )
    parts = {f"each arm, of {model.n_arms:,}": arm} if arm else {}
    observation, action = _space(model.observation_space()), _space(model.action_space())
    return {"observation": observation, **parts, "context": context, "action": action}


def describe(scenario: Scenario) -> Description:
    model = scenario.model()
    story = " ".join((inspect.cleandoc(type(model).__doc__ or "")).split("\n\n")[0].split())
    summary = definition(scenario.env).summary + "; with other arguments" * bool(scenario.kwargs)
    agents = agents_for(model)
    slow = [name for name in agents if is_slow(name, model)]
    return Description(
        summary, story, _arguments(model), _spaces(model), [name for name in agents if name not in slow], slow
    )
