"""The lines of a sweep: each agent's figure against one argument, and how fast its gap falls with the arms."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from baselines.compare import captions, standings
from baselines.compare.entries import ScenarioData
from baselines.compare.standings import Standing
from baselines.evaluation import statistics
from baselines.evaluation.statistics import Estimate

Quantity: TypeAlias = Literal["gap", "return", "score"]
_ROUNDING = 1e-9  # a gap below this share of the ceiling is none


class Line(NamedTuple):
    """One agent, at the points of a sweep that differ only in one argument."""

    agent: str
    rest: str  # what those points share, if the sweep has several such sets
    values: list[Any]  # of the argument
    estimates: list[Estimate]

    @property
    def label(self) -> str:
        return f"{self.agent}, {self.rest}" if self.rest else self.agent


def varied_names(results: Sequence[ScenarioData]) -> list[str]:
    """The arguments that vary in a sweep. Other results have none."""
    return list(dict.fromkeys(name for result in results for name in result.varied or ()))


def slices(results: Sequence[ScenarioData], x: str) -> dict[str, list[ScenarioData]]:
    """The points that differ only in `x`, by a description of what they share."""
    points = [result for result in results if x in (result.varied or ())]
    several = len(set(map(captions.base_name, points))) > 1
    others = [name for name in varied_names(points) if name != x]
    others = [name for name in others if len({repr(result.arguments.get(name)) for result in points}) > 1]
    found: dict[str, list[ScenarioData]] = {}
    for result in points:
        shared = [f"{name}={captions.shown_value(result, name, points)}" for name in others]
        found.setdefault(", ".join([captions.base_name(result)] * several + shared), []).append(result)
    return found


def reference(result: ScenarioData) -> float | None:
    """What a gap is measured from. Over the number of arms it is always the upper bound, so that gaps compare."""
    ceiling = standings.shown_ceiling(result)
    return result.bound if result.bound is not None else ceiling and ceiling.value


def _figure(result: ScenarioData, row: Standing, quantity: Quantity) -> Estimate | None:
    value, low, high = row.estimate
    if quantity == "return":
        return row.estimate
    if quantity == "score":
        if row.score is None:
            return None
        random = next(entry.sample.estimate.value for entry in result.played if entry.name == "random")
        span = value + (row.gap or 0) - random
        return Estimate(row.score, (low - random) / span, (high - random) / span)
    if (ceiling := reference(result)) is None:
        return None
    arms = (result.varied or {}).get("n_arms", 1)
    gaps = [
        (ceiling - end) / arms if abs(ceiling - end) > _ROUNDING * abs(ceiling) else 0.0 for end in (value, high, low)
    ]
    return Estimate(*gaps) if math.isfinite(low) else Estimate(gaps[0], math.nan, math.nan)


def lines(results: Sequence[ScenarioData], x: str, quantity: Quantity) -> list[Line]:
    """Each agent's line in each slice. Where `n_arms` varies, a gap is divided by it."""
    found = []
    for rest, points in slices(results, x).items():
        by_agent: dict[str, Line] = {entry.name: Line(entry.name, rest, [], []) for p in points for entry in p.played}
        for result in points:
            for row in standings.standings(result):
                if estimate := _figure(result, row, quantity):
                    by_agent[row.entry.name].values.append((result.varied or {})[x])
                    by_agent[row.entry.name].estimates.append(estimate)
        found += [line for line in by_agent.values() if line.values]
    return found


class PowerLaw(NamedTuple):
    """`gap = exp(intercept) * n_arms**slope`, fitted to the `used` points of a line."""

    slope: Estimate
    intercept: float
    used: list[bool]


def power_law(line: Line) -> PowerLaw:
    """Least squares on the logarithms, of the gaps that are clearly above 0. With fewer than two, the slope is NaN.

    The slope's 95% interval is the wider of two: that which the gaps' own intervals give, and Student's from how far
    the points lie from the line.
    """
    used = [estimate.low > 0 for estimate in line.estimates]
    if sum(used) < 2:
        return PowerLaw(Estimate(math.nan, math.nan, math.nan), math.nan, used)
    x = np.log(np.array(line.values, float)[used])
    y, low, high = np.log(np.array(line.estimates)[used]).T
    weights = (x - x.mean()) / ((x - x.mean()) ** 2).sum()
    slope = float(weights @ y)
    intercept = float(y.mean() - slope * x.mean())
    margin = float(np.linalg.norm(weights * np.maximum(y - low, high - y)))
    if len(x) > 2:
        scatter = np.linalg.norm(y - intercept - slope * x) / math.sqrt(len(x) - 2)
        margin = max(margin, float(statistics.student(len(x) - 1) * scatter * np.linalg.norm(weights)))
    return PowerLaw(Estimate(slope, slope - margin, slope + margin), intercept, used)


def slope_text(fit: PowerLaw) -> str:
    if math.isnan(fit.slope.value):
        return "no slope: too few gaps are clearly above 0"
    points = "" if all(fit.used) else f", from {sum(fit.used)} of {len(fit.used)} points"
    if sum(fit.used) == 2:  # they cannot show how well a line fits
        points += ", sampling error only"
    return f"slope {standings.with_margin(fit.slope, 2)}{points}"
