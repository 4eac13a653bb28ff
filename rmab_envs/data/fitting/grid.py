"""From series of prices and of supply to a scenario's cost and budget."""

from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from rmab_envs.core import checks
from rmab_envs.core.chains import stationary_law
from rmab_envs.core.types import Array
from rmab_envs.data.fitting import stages as cutting
from rmab_envs.data.fitting.stages import LocalTime, Window
from rmab_envs.data.records import Series

CapacityKind: TypeAlias = Literal["supply", "surplus", "load"]

MEAN_COST = 0.5
MEAN_SHARE = 0.205  # the EV paper's mean budget
_VARIATION = 0.057 / 0.205  # and its standard deviation, relative to that
KINDS = get_args(CapacityKind)
MAX_LEVELS = 64
_NEAR_ZERO = 0.1  # of the prices' mean size: a mean below this is no good scale, since negative prices cancel the rest


class CostPath(NamedTuple):
    """A cost that is known ahead for each step."""

    cost: Array  # by step: the price over the tariff
    tariff: float
    window: Window


class CostChain(NamedTuple):
    """A cost that follows a Markov chain."""

    levels: Array
    counts: Array  # of the moves from each level to each
    transitions: Array
    tariff: float
    window: Window
    level_of: Array  # of each step; -1 in a gap

    @property
    def cost(self) -> dict[str, Any]:
        """The `cost` argument."""
        return {"levels": self.levels.tolist(), "transitions": self.transitions.tolist()}


class Budget(NamedTuple):
    """A budget that follows a series."""

    shares: Array  # by step
    z: Array  # the standardised series
    window: Window


def usual_tariff(prices: Array, tariff: float | None, mean_cost: float) -> float:
    """What a unit of service earns. By default it makes the mean cost `mean_cost`."""
    if tariff is not None:
        return checks.positive("tariff", tariff)
    mean = prices.mean() if prices.mean() > _NEAR_ZERO * np.abs(prices).mean() else np.abs(prices).mean()
    return float(mean / checks.positive("mean_cost", mean_cost)) or 1.0


def fit_cost_path(
    prices: Series,
    stage_hours: float = 1,
    start: LocalTime | None = None,
    stages: int | None = None,
    tariff: float | None = None,
    mean_cost: float = MEAN_COST,
) -> CostPath:
    """Turn prices into a cost for each time step: the step's mean price, weighted by time, divided by the tariff.

    Args:
        prices: The prices.
        stage_hours: The length of a time step, in hours.
        start: The local time of the first step, such as `"2019-02-04"`. By default it is the first midnight from which
            the series has no gap.
        stages: The number of steps. By default, four days' worth and at least 24, or as many as there are.
        tariff: What a unit of service earns, in the prices' unit. By default it is chosen to give `mean_cost`.
        mean_cost: The mean cost to scale to, if there is no `tariff`.

    Returns:
        A named tuple. Its `cost` is the `cost` argument of a deadline scenario. It also has the `tariff`, and the
        `window` of prices that was used.

    Raises:
        ValueError: If the series does not cover that many steps without a gap.
    """
    window = cutting.unbroken(prices, cutting.checked_hours(stage_hours), start, stages)
    tariff = usual_tariff(window.means, tariff, mean_cost)
    return CostPath(window.means / tariff, tariff, window)


def fit_cost_chain(
    prices: Series,
    levels: int = 6,
    stage_hours: float = 1,
    start: LocalTime | None = None,
    stages: int | None = None,
    tariff: float | None = None,
    mean_cost: float = MEAN_COST,
) -> CostChain:
    """Fit a Markov chain to prices.

    The steps' mean prices are put into bins of equal count. A level is the mean of its bin, divided by the tariff. The
    transitions are the observed frequencies, and no move is counted across a gap.

    Args:
        prices: The prices.
        levels: The number of bins, at most 64. Equal prices share a bin, so the chain may have fewer.
        stage_hours: The length of a time step, in hours.
        start: The local time of the first step to use. By default it is the midnight that begins the series' first day.
        stages: How many steps to use. By default, all from `start` on.
        tariff: What a unit of service earns, in the prices' unit. By default it is chosen to give `mean_cost`.
        mean_cost: The mean cost to scale to, if there is no `tariff`.

    Returns:
        A named tuple. Its `cost` is the `cost` argument of a deadline scenario. It also has the `levels`, the
        `transitions`, the `counts` of the moves, and the `tariff`.

    Raises:
        ValueError: If the series has fewer moves than levels.
    """
    levels = checks.integer("levels", levels, 1, MAX_LEVELS)
    window = cutting.everything(prices, cutting.checked_hours(stage_hours), start, stages)
    known = np.isfinite(window.means)
    moves = known[:-1] & known[1:]
    if moves.sum() < levels:
        raise ValueError(f"{prices.source['file']} has {moves.sum()} moves between steps, too few for {levels} levels")
    values = window.means[known]
    level_of = np.full(len(known), -1)
    edges = np.quantile(values, np.arange(1, levels) / levels)
    bins = np.searchsorted(edges, values, side="right")
    bins[values == values.min()] = 0
    level_of[known] = np.unique(bins, return_inverse=True)[1]
    sizes = np.bincount(level_of[known])
    counts = np.zeros((len(sizes), len(sizes)), int)
    np.add.at(counts, (level_of[:-1][moves], level_of[1:][moves]), 1)
    rows = np.where(counts.any(axis=1, keepdims=True), counts, sizes)  # a level never left moves like any step
    transitions = rows / rows.sum(axis=1, keepdims=True)
    if stationary_law("the fitted chain", transitions).min() == 0:
        prices.notes.append("the fitted chain never returns to some levels: use a longer series or fewer levels")
    tariff = usual_tariff(values, tariff, mean_cost)
    return CostChain(
        np.bincount(level_of[known], values) / sizes / tariff, counts, transitions, tariff, window, level_of
    )


def fit_budget(
    series: Series,
    stage_hours: float = 1,
    start: LocalTime | None = None,
    stages: int | None = None,
    kind: CapacityKind = "supply",
    mean_share: float = MEAN_SHARE,
    spread: float | None = None,
    clock: float | None = None,
) -> Budget:
    """Turn a series of grid capacity into a budget for each time step, as a share of the chargers.

    The share is `mean_share + spread * z`, clipped to the range from 0 to 1. Here `z` is the standardised series.

    Args:
        series: The supply, the surplus or the load.
        stage_hours: The length of a time step, in hours.
        start: The local time of the first step, such as `"2019-02-04"`. By default it is the first midnight from which
            the series has no gap.
        stages: The number of steps. By default, four days' worth and at least 24, or as many as there are.
        kind: What the series measures. A high `"load"` lowers the budget, and the other two raise it.
        mean_share: The mean share, before clipping.
        spread: Its standard deviation, before clipping. By default it is 28% of the mean.
        clock: Without `start`, the first step begins this many seconds after a midnight.

    Returns:
        A named tuple. Its `shares` are the `budget_share` argument of a deadline scenario. It also has `z`, and the
        `window` of the series that was used.
    """
    window = cutting.unbroken(series, cutting.checked_hours(stage_hours), start, stages, clock)
    return Budget(*budget_shares(window.means, window.means, kind, mean_share, spread), window)


def budget_shares(
    values: Array, usual: Array, kind: CapacityKind, mean_share: float, spread: float | None = None
) -> tuple[Array, Array]:
    """The shares and the `z` of `values`, standardised by the `usual` ones."""
    sign = -1 if checks.choice("kind", kind, KINDS) == "load" else 1
    mean_share = checks.number("mean_share", mean_share, 0, 1)
    spread = _VARIATION * mean_share if spread is None else checks.number("spread", spread, 0, 1)
    flat = usual.std() <= 1e-9 * np.abs(usual).max()
    z = np.zeros(values.shape) if flat else sign * (values - usual.mean()) / usual.std()
    return (mean_share + spread * z).clip(0, 1), z
