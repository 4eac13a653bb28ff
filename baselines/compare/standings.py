"""Ranks a scenario's agents, and words the figures that every report shows."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from baselines.ceilings.hindsight import is_clearly_tighter
from baselines.ceilings.proven import KINDS
from baselines.compare.text import printable
from baselines.evaluation import statistics
from baselines.evaluation.adjustment import LEAST_EPISODES, SUSPECT
from baselines.evaluation.statistics import Estimate
from rmab_envs.core.types import Array
from rmab_envs.registry import changed_arguments
from rmab_envs.scenarios import SCENARIOS

if TYPE_CHECKING:
    from baselines.compare.results import Entry, ScenarioResult

EXACT = KINDS[0]
_FEW = 5  # windows, or training seeds, below which an interval says little
_CLEARLY = 2  # margins of a 95% interval, by which an agent must pass the ceiling: about four standard errors
SPARE_PLACES = 2  # that a table adds to tell two figures apart, even if their difference is not significant
_LONG_VALUE = 24  # characters of an argument's value, past which a title gives only its name
_SOLVED = 1e-6  # the share of a ceiling within which it is solved, and within which a return is added up
ABOVE = (
    "its return is clearly above the ceiling, so one of the two is wrong: the agent sees the future, the model's "
    "bandit does not match its kernels (see check_family), or a rare loss has not shown yet"
)
MARK, FLAG = "*", "(!)"  # of an agent that cannot be told from the best; and of one with a warning


class Standing(NamedTuple):
    rank: int
    entry: Entry
    estimate: Estimate
    behind: Estimate  # the paired difference from the best agent
    gap: float | None  # the ceiling less the estimate
    scores: Array | None  # `(runs, episodes)`, on the scale from random (0) to the ceiling (1)
    like_best: bool = False  # whether the sample cannot tell it from the best agent
    warnings: tuple[str, ...] = ()

    @property
    def score(self) -> float | None:
        return None if self.scores is None else float(self.scores.mean())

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


def passes_ceiling(entry: Entry, result: ScenarioResult) -> bool:
    """Whether some run of an agent is above the ceiling by more than sampling error explains."""
    ceiling, sample = top(result), entry.sample
    if ceiling is None:
        return False
    limit = ceiling.value + _CLEARLY * ceiling.estimate.margin + _SOLVED * max(abs(ceiling.value), 1e-3)
    if ceiling.kind == KINDS[2]:  # it is the optimum of the very windows that were played, so there is no such error
        return bool(sample.run_means.max() > limit)
    if sample.returns.shape[1] < LEAST_EPISODES:
        return False
    found = sample.run_estimates + (sample.plain.run_estimates if sample.is_suspect else [])
    return any(value - _CLEARLY * (value - low) > limit for value, low, _ in found)


def _warnings(entry: Entry, result: ScenarioResult) -> tuple[str, ...]:
    """Those that were stored with the agent's runs, and those that its figures give."""
    found = [warning for run in entry.runs for warning in run.warnings]
    if entry.sample.is_suspect:
        found.append(SUSPECT)
    if passes_ceiling(entry, result):
        found.append(ABOVE)
    return tuple(dict.fromkeys(found))


def _ranked(result: ScenarioResult) -> tuple[list[Entry], statistics.Ranking]:
    """The agents that played, best first, with their ranks and the decimal places that show them."""
    entries = sorted((entry for entry in result.entries if entry.runs), key=lambda entry: -entry.sample.estimate.value)
    means = [entry.sample.estimate.value for entry in entries]
    largest = max(map(abs, means), default=1) or 1
    places = int(np.clip(3 - math.floor(math.log10(largest)), 1 + (largest < 1000), 12))  # four or five digits
    clear = [better.sample.less(worse.sample).low > 0 for better, worse in itertools.pairwise(entries)]
    return entries, statistics.ranking(means, places, SPARE_PLACES, clear)


def standings(result: ScenarioResult) -> list[Standing]:
    """The agents that played, by their mean return, best first."""
    entries, ranking = _ranked(result)
    ceiling = top(result)
    floor = next((entry.sample.estimate.value for entry in entries if entry.name == "random"), math.inf)
    rounding = statistics.rounding([entry.sample.estimate.value for entry in entries])
    rows: list[Standing] = []
    for rank, entry in zip(ranking.ranks, entries, strict=True):
        sample, gap, scores = entry.sample, None, None
        behind = sample.less(entries[0].sample) if rows else Estimate(0.0, 0.0, 0.0)
        if ceiling:
            gap, span = ceiling.value - sample.estimate.value, ceiling.value - floor
            scores = (sample.values - floor) / span if span > 1e-9 * abs(ceiling.value) else None
        like_best = not behind.high < -rounding
        rows.append(Standing(rank, entry, sample.estimate, behind, gap, scores, like_best, _warnings(entry, result)))
    return rows


def bracket(result: ScenarioResult) -> tuple[float, float] | None:
    """Where the best possible lies: from the low end of the best agent's interval, to the high end of the ceiling's.

    There is none if an agent clearly passes the ceiling, since one of the two must then be wrong.
    """
    ceiling, played = top(result), [entry for entry in result.entries if entry.runs]
    if not ceiling or any(passes_ceiling(entry, result) for entry in played):
        return None
    if ceiling.kind == EXACT:
        return ceiling.value, ceiling.value
    best = max((entry.sample.estimate for entry in played), default=None)
    if best is None or result.windows or math.isnan(best.low):
        return None
    return min(best.low, ceiling.estimate.high), ceiling.estimate.high


def with_margin(estimate: Estimate, places: int) -> str:
    value, low, high = estimate
    if math.isnan(estimate.margin):
        return f"{value:z.{places}f}"
    if abs(low + high - 2 * value) > max(
        10.0**-places, estimate.margin / 2
    ):  # too lopsided for its longer side to tell
        return f"{value:z.{places}f} ({low:z.{places}f} to {high:z.{places}f})"
    return f"{value:z.{places}f} ± {max(value - low, high - value):z.{places}f}"


class Cell(NamedTuple):
    text: str
    value: float | None = None  # what it sorts by, if not its text
    bold: bool = False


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


def _agent_label(row: Standing, mixed: bool) -> str:
    """`mixed` says whether luck is removed from some rows of the table and not from others."""
    parts = [printable(row.entry.name)]
    if len(row.entry.runs) > 1:
        parts.append(f"({len(row.entry.runs)} seeds)")
    if mixed and row.entry.sample.luck is None:
        parts.append("(plain)")
    if row.warnings:
        parts.append(FLAG)
    return " ".join(parts)


def table(result: ScenarioResult, with_scores: bool = False) -> tuple[list[str], list[list[Cell]]]:
    """The headings and cells of a scenario's table. A column with nothing in it is left out."""
    rows = standings(result)
    places = _ranked(result)[1].places
    score_places = statistics.ranking([row.score for row in rows if row.score is not None], 3, SPARE_PLACES).places
    size = abs(ceiling.value) if (ceiling := top(result)) else 0
    mixed = len({row.entry.sample.luck is None for row in rows}) > 1
    columns: dict[str, list[Cell]] = {}
    for row in rows:
        gap = "" if row.gap is None else f"{row.gap:z.{places}f}" + (f" ({row.gap / size:z.1%})" if size else "")
        behind = "best" if row is rows[0] else with_margin(row.behind, places)
        if row.like_best and row is not rows[0]:
            behind += f" {MARK}"
        cells = {
            "#": Cell(str(row.rank), row.rank),
            "agent": Cell(_agent_label(row, mixed), bold=row.like_best),
            "score": Cell(f"{row.score:z.{score_places}f}" if with_scores and row.score is not None else "", row.score),
            "mean return": Cell(with_margin(row.estimate, places), row.estimate.value, row.like_best),
            "gap to ceiling": Cell(gap, row.gap),
            "vs best": Cell(behind, row.behind.value),
            "jobs done": Cell("" if row.completed is None else f"{row.completed:.1%}", row.completed),
            **_energy_cells(row.entry, result.units or {}),
        }
        for name, cell in cells.items():
            columns.setdefault(name, []).append(cell)
    columns = {name: cells for name, cells in columns.items() if any(cell.text for cell in cells)}
    return list(columns), [list(cells) for cells in zip(*columns.values(), strict=True)]


def changed(result: ScenarioResult) -> list[str]:
    """The arguments that differ from the id's. An older file does not list them, but our own ids are known."""
    if result.changed is None and result.env.removeprefix("rmab/") in SCENARIOS:
        return changed_arguments(result.env, result.arguments)
    return result.changed or []


def changes(result: ScenarioResult) -> str:
    """Those arguments with their values, or with "..." for a long one."""
    parts = []
    for name in changed(result):
        value = result.arguments.get(name)
        text = "..." if isinstance(value, list | dict) and len(value) > _LONG_VALUE else json.dumps(value)
        parts.append(f"{name}={text if len(text) <= _LONG_VALUE else '...'}")
    return ", ".join(parts)


def title(result: ScenarioResult) -> str:
    """The scenario's name, and the arguments that differ from its id's."""
    id, different = result.env.removeprefix("rmab/"), changes(result)
    if not different:
        return printable(result.name)
    return printable(f"{id} with {different}" if result.name == id else f"{result.name} ({id} with {different})")


def _bracket_words(result: ScenarioResult, ceiling: Top) -> list[str]:
    if any(entry.runs and passes_ceiling(entry, result) for entry in result.entries):
        return ["An agent is clearly above the ceiling: see its warning."]
    if ceiling.kind == EXACT or not (ends := bracket(result)):
        return []
    low, high = (f"{end:.6g}" for end in ends)
    if low == high:
        return ["The best agent reaches the ceiling, within sampling error."]
    return [f"The best possible lies between {low} and {high}."]


def _seed_words(result: ScenarioResult) -> list[str]:
    """How the training seeds enter the figures, if any agent has several."""
    counts = sorted({len(entry.runs) for entry in result.entries if len(entry.runs) > 1})
    if not counts:
        return []
    method = "a cautious one, which holds for lognormal seeds," if result.interval == "cautious" else "Student's t"
    words = [
        f"For an agent with {' or '.join(map(str, counts))} training seeds, the figure is the mean over the seeds.",
        f"Its interval is {method} over the seeds, plus the error of the episodes.",
    ]
    if counts[0] < _FEW:
        words.append("With fewer than five seeds, that interval is wide and unreliable.")
    return words


def caption(result: ScenarioResult, between: str = " ") -> str:
    """What was played, the ceiling and the bracket, whether luck is removed, and how training seeds enter."""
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
        parts += _bracket_words(result, ceiling)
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
    parts += _seed_words(result)
    return f"{parts[0]} {between.join(parts[1:])}"


def failures(result: ScenarioResult) -> list[str]:
    return [printable(f"{entry.name} failed: {entry.error}") for entry in result.entries if not entry.runs]


def notes(result: ScenarioResult) -> list[str]:
    """What must stand under a table: each warning about an agent, and each failure."""
    played = [entry for entry in result.entries if entry.runs]
    warned = [printable(f"{entry.name} {FLAG}: {text}") for entry in played for text in _warnings(entry, result)]
    return warned + failures(result)


LEGEND = (
    f"Intervals are 95%. 'vs best' is paired on the same episodes, and {MARK} marks an agent that it cannot tell from "
    "the best. A mean can pass the ceiling by sampling error."
)
SCORES = "A score runs from 0 (random) to 1 (the ceiling), and is not clipped."
