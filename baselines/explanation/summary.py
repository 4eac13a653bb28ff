"""The few lines of an explanation that matter most."""

import math
from typing import NamedTuple

import pandas as pd

from baselines.compare.text import printable
from baselines.evaluation.statistics import Estimate
from rmab_envs.core.types import Array

_WORST = 4  # the steps and the states that are listed
_FEWEST_VISITS = 0.1  # in a mean episode. A rarer state's share of service says little.
_DIGITS = 3  # of the larger gap. All figures get the same decimal places.
_LEAST_PLACES = 2
_MOST_PLACES = 8  # decimal places, or zeros before the point, past which the figures have an exponent


class Shown(NamedTuple):
    """All that the summary and the figure show."""

    name: str
    bound: float
    gap: Estimate
    played: str
    baseline: str | None
    baseline_gap: Estimate | None
    rounding: float  # a regret below this is rounding error
    by_step: pd.DataFrame
    by_state: pd.DataFrame
    by_cause: pd.DataFrame
    ready: Array  # by a state's row: whether it has something to serve

    def number(self, value: float) -> str:
        size = max(abs(self.gap.value), abs(self.baseline_gap.value) if self.baseline_gap else 0)
        if size <= self.rounding:
            return f"{value:.2g}" if abs(value) > self.rounding else "0"
        places = _DIGITS - 1 - math.floor(math.log10(size))
        if abs(places) > _MOST_PLACES:
            return f"{value:.{_DIGITS}g}"
        return f"{value:z.{max(places, _LEAST_PLACES)}f}"

    def with_interval(self, gap: Estimate) -> str:
        if math.isnan(gap.low):
            return self.number(gap.value)
        return f"{self.number(gap.value)} (95% interval {self.number(gap.low)} to {self.number(gap.high)})"


def percent(share: float) -> str:
    """A share in whole percent, or with one decimal place if it is below 1%."""
    return f"{share:.1%}" if 0.0005 <= abs(share) < 0.0095 else f"{share:z.0%}"


def played(episodes: int, seed: int, runs: int) -> str:
    text = f"{episodes:,} episode{'s' if episodes > 1 else ''} from seed {seed}"
    return text if runs == 1 else f"{text}, averaged over {runs} training seeds"


def _rows(shown: Shown, table: pd.DataFrame, prefix: str = "") -> list[list[str]]:
    rows = []
    for label, row in table.iterrows():
        cells = [f"  {prefix}{printable(str(label))}", shown.number(row["regret"]), percent(row["share"])]
        if shown.baseline:
            cells.append(shown.number(row["baseline_regret"]))
        rows.append(cells)
    return rows


def _worst(shown: Shown, table: pd.DataFrame, noun: str, prefix: str = "") -> list[list[str]]:
    """A heading with the sums of the worst rows, and then those rows."""
    worst = table[table["regret"] > shown.rounding].nlargest(_WORST, "regret")
    if worst.empty:
        return []
    heading = f"The worst {noun}" if len(worst) == 1 else f"The {len(worst)} worst {noun}s"
    sums = worst.filter(["regret", "share", "baseline_regret"]).sum().to_frame(heading).T
    ((_, *figures),) = _rows(shown, sums)
    return [[f"{heading} of {len(table):,}", *figures], *_rows(shown, worst, prefix)]


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*filter(None, rows), strict=True)]
    lines = []
    for row in rows:
        cells = [cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=False)]
        lines.append("  ".join([row[0].ljust(widths[0]), *cells]) if row else "")
    return lines


def _waiting(shown: Shown, states: pd.DataFrame) -> list[str]:
    """Where unused budget makes most of the gap, beyond the baseline's: the states whose arms were least often served.

    Skipping an arm whose advantage equals the multiplier has no regret of its own. It shows only as unused budget.
    """
    unused = shown.by_cause.iloc[-1]
    if unused.get("excess", unused["regret"]) < shown.gap.value / 2:
        return []
    ready = states[shown.ready[states["row"].astype(int)] & (states["visits"] >= _FEWEST_VISITS)]
    shares = (ready["served"] / ready["visits"]).nsmallest(_WORST)
    lines = [
        f"  {printable(str(name))}: served in {share:.0%} of its visits" for name, share in shares.items() if share < 1
    ]
    return ["", "Most of the gap is unused budget. The states that were least often served:", *lines] if lines else []


def text(shown: Shown) -> str:
    """The gap, the baseline's, and a table of the causes, the worst steps and the worst states."""
    lines = [
        f"{printable(shown.name)}: {shown.played}. The upper bound is {shown.bound:.6g}.",
        f"The gap to it is {shown.with_interval(shown.gap)}.",
    ]
    if shown.baseline_gap:
        lines.append(f"The gap of the baseline {shown.baseline} is {shown.with_interval(shown.baseline_gap)}.")
        if shown.baseline_gap.value > shown.rounding:
            lines.append("Part of any gap may be the bound's own slack, which no policy can close.")
    if abs(shown.gap.value) <= shown.rounding:
        return "\n".join([*lines, "The agent had no regret in these episodes."])

    rows = [["By cause", "regret", "share", *(["baseline"] if shown.baseline else [])], *_rows(shown, shown.by_cause)]
    states = shown.by_state[shown.by_state["row"].notna()]
    for part in (_worst(shown, shown.by_step, "step", "step "), _worst(shown, states, "state")):
        if part:
            rows += [[], *part]
    return "\n".join([*lines, "", *_aligned(rows), *_waiting(shown, states)])
