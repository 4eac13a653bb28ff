"""Ranks a scenario's agents, and words the figures that every report shows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from baselines.ceilings.hindsight import is_clearly_tighter
from baselines.ceilings.proven import KINDS
from baselines.compare.text import printable
from baselines.evaluation import statistics
from baselines.evaluation.adjustment import LEAST_EPISODES, Sample
from baselines.evaluation.statistics import Estimate
from rmab_envs.core.types import Array

if TYPE_CHECKING:
    from baselines.compare.results import Entry, ScenarioResult

EXACT = KINDS[0]
_FEW = 5  # windows


class Standing(NamedTuple):
    rank: int
    entry: Entry
    estimate: Estimate
    behind: Estimate  # the paired difference from the best agent
    gap: float | None  # the ceiling less the estimate
    scores: Array | None  # `(runs, episodes)`, on the scale from random (0) to the ceiling (1)

    @property
    def score(self) -> float | None:
        return None if self.scores is None else statistics.centre(self.scores)

    @property
    def completed(self) -> float | None:
        shares = [run.completed for run in self.entry.runs if run.completed is not None]
        return float(np.mean(shares)) if shares else None


class Top(NamedTuple):
    """The ceiling that a report shows. The interval of a proven one has no width."""

    estimate: Estimate
    kind: str

    @property
    def value(self) -> float:
        return self.estimate.value


def top(result: ScenarioResult) -> Top | None:
    """The hindsight bound where it is clearly tighter, and else the proven ceiling."""
    if result.ceiling is None:
        return None
    value, kind = result.ceiling
    if result.hindsight and is_clearly_tighter(result.hindsight, value):
        return Top(statistics.mean(result.hindsight.returns), "hindsight bound")
    return Top(Estimate(value, value, value), kind)


def standings(result: ScenarioResult) -> list[Standing]:
    """The agents that played, best first."""
    entries = sorted((entry for entry in result.entries if entry.runs), key=lambda entry: -entry.sample.estimate.value)
    for entry in entries[1:]:  # a paired difference is sharper than the means, and decides where it clearly disagrees
        if entry.sample.less(entries[0].sample).low > 0:
            entries = [entry, *(other for other in entries if other is not entry)]
    ceiling = top(result)
    floor = next((entry.sample.estimate.value for entry in entries if entry.name == "random"), math.inf)
    ranks = statistics.shared_ranks([entry.sample for entry in entries], Sample.less)
    rows: list[Standing] = []
    for rank, entry in zip(ranks, entries, strict=True):
        sample, gap, scores = entry.sample, None, None
        behind = sample.less(entries[0].sample) if rows else Estimate(0.0, 0.0, 0.0)
        if ceiling:
            gap, span = ceiling.value - sample.estimate.value, ceiling.value - floor
            scores = (sample.values - floor) / span if span > 1e-9 * abs(ceiling.value) else None
        rows.append(Standing(rank, entry, sample.estimate, behind, gap, scores))
    return rows


def bracket(result: ScenarioResult) -> tuple[float, float] | None:
    """Where the best possible lies: from the low end of the best agent's interval, to the high end of the ceiling's."""
    ceiling, found = top(result), [entry.sample.estimate for entry in result.entries if entry.runs]
    if ceiling and ceiling.kind == EXACT:
        return ceiling.value, ceiling.value
    if not (ceiling and found) or result.windows or math.isnan(max(found).low):
        return None
    return min(max(found).low, ceiling.estimate.high), ceiling.estimate.high


def with_margin(estimate: Estimate, places: int) -> str:
    value, low, high = estimate
    if math.isnan(estimate.margin):
        return f"{value:z.{places}f}"
    if abs(low + high - 2 * value) > max(
        10.0**-places, estimate.margin / 2
    ):  # too lopsided for its longer side to tell
        return f"{value:z.{places}f} ({low:z.{places}f} to {high:z.{places}f})"
    return f"{value:z.{places}f} ± {max(value - low, high - value):z.{places}f}"


def _places(rows: list[Standing]) -> int:
    """Decimal places that show four or five digits of the largest return."""
    largest = max((abs(row.estimate.value) for row in rows), default=1) or 1
    return int(np.clip(3 - math.floor(math.log10(largest)), 1 + (largest < 1000), 12))


class Cell(NamedTuple):
    text: str
    value: float | None = None  # what it sorts by, if not its text


def _energy_cells(entry: Entry, units: Mapping[str, Any]) -> dict[str, Cell]:
    """What a mean episode delivers and costs. The cells are empty where that is not known."""
    known = [run.energy for run in entry.runs if run.energy]
    served, asked, paid = (sum(each[key] for each in known) / max(len(known), 1) for key in ("served", "asked", "paid"))
    kwh, money = (
        amount * units.get(key, math.nan) if known else math.nan for amount, key in ((served, "kwh"), (paid, "money"))
    )
    figures = {
        "energy delivered": (served / asked if asked else math.nan, ".1%"),
        "kWh": (kwh, ",.1f"),
        f"cost {printable(units.get('currency', ''))}".strip(): (money, "z,.2f"),
    }
    return {
        name: Cell("") if math.isnan(value) else Cell(format(value, form), value)
        for name, (value, form) in figures.items()
    }


def table(result: ScenarioResult, with_scores: bool = False) -> tuple[list[str], list[list[Cell]]]:
    """The headings and cells of a scenario's table. A column with nothing in it is left out."""
    rows = standings(result)
    places, size = _places(rows), abs(ceiling.value) if (ceiling := top(result)) else 0
    mixed = len({row.entry.sample.luck is None for row in rows}) > 1
    columns: dict[str, list[Cell]] = {}
    for row in rows:
        runs = len(row.entry.runs)
        gap = "" if row.gap is None else f"{row.gap:z.{places}f}" + (f" ({row.gap / size:z.1%})" if size else "")
        plain = " (plain)" * (mixed and row.entry.sample.luck is None)
        cells = {
            "#": Cell(str(row.rank), row.rank),
            "agent": Cell(printable(row.entry.name) + (f" ({runs} seeds)" if runs > 1 else "") + plain),
            "score": Cell(f"{row.score:z.3f}" if with_scores and row.score is not None else "", row.score),
            "mean return": Cell(with_margin(row.estimate, places), row.estimate.value),
            "gap to ceiling": Cell(gap, row.gap),
            "vs best": Cell("best" if row is rows[0] else with_margin(row.behind, places), row.behind.value),
            "jobs done": Cell("" if row.completed is None else f"{row.completed:.1%}", row.completed),
            **_energy_cells(row.entry, result.units or {}),
        }
        for name, cell in cells.items():
            columns.setdefault(name, []).append(cell)
    columns = {name: cells for name, cells in columns.items() if any(cell.text for cell in cells)}
    return list(columns), [list(cells) for cells in zip(*columns.values(), strict=True)]


def caption(result: ScenarioResult, between: str = " ") -> str:
    """What was played, which ceiling is shown, whether luck is removed, and the bracket."""
    parts, ceiling = [f"{result.episodes:,} episodes from seed {result.seed}."], top(result)
    if windows := min(result.windows, result.episodes):
        parts[0] = f"{windows:,} of {result.windows:,} windows, in {parts[0]}"
    if result.ceiling is None or ceiling is None:
        parts.append("No ceiling: the scenario is past the solvers' limits, or does not describe its arms.")
    else:
        proven = f"{result.ceiling.value:.6g}, the {result.ceiling.kind}"
        if found := result.hindsight:
            low, high = found.interval
            sampled = (
                f"{found.mean:.6g} ({low:.6g} to {high:.6g}), the hindsight bound over {len(found.returns)} futures"
            )
        if found and ceiling.kind != result.ceiling.kind:
            parts.append(f"Ceiling: {sampled}. Proven: {proven}.")
        else:
            parts.append(f"Ceiling: {proven}." + (f" Not clearly tighter: {sampled}." if found else ""))
        if ceiling.kind != EXACT and (ends := bracket(result)):
            parts.append(f"The best possible lies between {ends[0]:.6g} and {ends[1]:.6g}.")
    known = {
        entry.sample.luck is not None and result.episodes >= LEAST_EPISODES for entry in result.entries if entry.runs
    }
    if windows:
        few = "" if windows >= _FEW else f" So few cannot tell agents apart: replay {_FEW} or more."
        parts.append(f"The sample is the windows, and the figures are for a mean one.{few}")
    elif True in known:
        parts.append("Luck is removed" + (", but for the plain rows." if False in known else "."))
    elif known:
        parts.append("The figures are plain: luck is not removed.")
    return f"{parts[0]} {between.join(parts[1:])}"


def failures(result: ScenarioResult) -> list[str]:
    return [printable(f"{entry.name} failed: {entry.error}") for entry in result.entries if not entry.runs]


LEGEND = (
    "Intervals are 95%. 'vs best' is paired on the same episodes, and agents that it cannot tell apart share "
    "a rank. A mean can pass the ceiling by sampling error."
)
SCORES = "A score runs from 0 (random) to 1 (the ceiling), and is not clipped."
