"""Ranks agents over several scenarios. Only agents that played all of them are ranked together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.compare.results import ScenarioResult
from baselines.compare.standings import Standing, top
from baselines.evaluation import statistics
from baselines.evaluation.statistics import Estimate
from rmab_envs.scenarios import group_of


class Scored(NamedTuple):
    """A scenario with scores: each agent's standing, best first, and the return that a score of 1 stands for."""

    result: ScenarioResult
    rows: dict[str, Standing]
    span: float


class Place(NamedTuple):
    rank: int
    name: str
    score: Estimate


def scored(result: ScenarioResult, rows: Sequence[Standing]) -> Scored | None:
    if not rows or rows[0].scores is None or not (ceiling := top(result)):
        return None
    named = {row.entry.name: row for row in rows}
    return Scored(result, named, ceiling.value - named["random"].estimate.value)


def league(scenarios: Sequence[Scored]) -> list[Place]:
    """Agents by the interquartile mean of their scores. They share a rank unless their mean scores clearly differ."""

    def lag(name: str, leader: str) -> Estimate:
        """The ends of the paired intervals are averaged, which holds however the scenarios are correlated."""
        parts = [
            np.divide(rows[name].entry.sample.less(rows[leader].entry.sample), span) for _, rows, span in scenarios
        ]
        return Estimate(*np.mean(parts, axis=0))

    scores = {
        name: statistics.stratified_summary([np.asarray(each.rows[name].scores) for each in scenarios])
        for name in scenarios[0].rows
        if all(name in each.rows for each in scenarios)
    }
    places: list[Place] = []
    for number, name in enumerate(sorted(scores, key=lambda name: -round(scores[name].value, 9)), start=1):
        tied = places and not lag(name, places[places[-1].rank - 1].name).high < -1e-9
        places.append(Place(places[-1].rank if tied else number, name, scores[name]))
    return places


def by_family(scenarios: Sequence[Scored]) -> dict[str, list[Scored]]:
    groups: dict[str, list[Scored]] = {}
    for each in scenarios:
        groups.setdefault(group_of(each.result.env), []).append(each)
    return groups


def by_players(scenarios: Sequence[Scored]) -> list[tuple[list[str], list[Scored]]]:
    """Each set of scenarios that is all that some agents played, with those agents. The largest come first."""
    sets: dict[tuple[int, ...], list[str]] = {}
    for name in dict.fromkeys(name for each in scenarios for name in each.rows):
        sets.setdefault(tuple(i for i, each in enumerate(scenarios) if name in each.rows), []).append(name)
    return [(sets[played], [scenarios[i] for i in played]) for played in sorted(sets, key=len, reverse=True)]
