"""Joins two sets of results, and keeps different agents apart."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from baselines.compare.results import Entry, Results, ScenarioResult
from baselines.families.catalogue import NAMES
from rmab_envs.core import checks


def check_alike(ours: ScenarioResult, theirs: ScenarioResult) -> None:
    """Refuse results for another scenario or other episodes, and name the difference."""
    for name in sorted({*ours.arguments, *theirs.arguments}):
        if ours.arguments.get(name) != theirs.arguments.get(name):
            raise checks.refuse(
                f"{ours.name}: {name}", theirs.arguments.get(name), checks.shown(ours.arguments.get(name))
            )
    for name in ("env", "digest", "seed", "episodes"):
        if getattr(ours, name) != getattr(theirs, name):
            raise checks.refuse(f"{ours.name}: {name}", getattr(theirs, name), repr(getattr(ours, name)))


def _same(entry: Entry, other: Entry) -> bool:
    ours, theirs = entry.returns, other.returns
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=0)


def _by_agent(results: Results) -> dict[str, dict[str, Entry]]:
    """Each agent's entries, by scenario."""
    found: dict[str, dict[str, Entry]] = {}
    for result in results.scenarios:
        for entry in result.entries:
            if found.setdefault(entry.name, {}).setdefault(result.name, entry) is not entry:
                raise ValueError(f"{result.name} lists the agent {entry.name!r} twice")
    return found


def _one_agent(ours: Mapping[str, Entry], theirs: Mapping[str, Entry]) -> bool:
    """Whether the results show that two agents are one: they met somewhere, and played alike wherever they did."""
    pairs = [(ours[name], theirs[name]) for name in ours if name in theirs]
    played = any(entry.runs for entry, _ in pairs) or len(pairs) == len(theirs)
    return played and all(_same(*pair) for pair in pairs)


def _renamed(ours: Results, theirs: Results, source: str) -> dict[tuple[str, str], str]:
    """What each of their agents is called in each scenario of the merged results."""
    known, arriving = _by_agent(ours), _by_agent(theirs)
    names: dict[tuple[str, str], str] = {}
    for name, entries in arriving.items():
        # A baseline is the same agent wherever its results do not clash, and `random` must anchor every scenario.
        for part in [{scenario: entry} for scenario, entry in entries.items()] if name in NAMES else [entries]:
            new = name
            while (new != name and new in arriving) or (
                new in known and not (_one_agent(known[new], part) or (name in NAMES and not {*part} & {*known[new]}))
            ):
                new = f"{new} ({source})"
            known[new] = part | known.get(new, {})
            names |= {(scenario, name): new for scenario in part}
    return names


def merge(ours: Results, theirs: Results, source: str) -> Results:
    """Both sets of results as one. An agent whose name is another's gets `source` added to it, in every scenario."""
    scenarios = {result.name: result for result in ours.scenarios}
    try:
        if ours.protocol != theirs.protocol:
            raise checks.refuse("protocol", theirs.protocol, repr(ours.protocol))
        names = _renamed(ours, theirs, source)
        for result in theirs.scenarios:
            known = scenarios.get(result.name, replace(result, entries=[]))
            check_alike(known, result)
            entries = {entry.name: entry for entry in known.entries}
            for entry in result.entries:
                name = names[result.name, entry.name]
                if name not in entries or (entries[name].sample.luck is None and entry.sample.luck is not None):
                    entries[name] = replace(entry, name=name)
            scenarios[result.name] = replace(
                known,
                entries=list(entries.values()),
                ceiling=known.ceiling or result.ceiling,
                hindsight=known.hindsight or result.hindsight,
                changed=known.changed or result.changed,
            )
    except ValueError as error:
        raise ValueError(f"cannot merge {source}: {error}") from None
    versions = ours.versions + [item for item in theirs.versions if item not in ours.versions]
    return Results(ours.protocol, list(scenarios.values()), versions)
