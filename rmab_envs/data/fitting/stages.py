"""Cuts a series into steps. Each value counts for as long as it holds, and a gap is never filled."""

from datetime import date
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.data.fitting.clock import Clock
from rmab_envs.data.records import DAY, HOUR, Series, as_times, quantity

LocalTime: TypeAlias = str | date | np.datetime64  # such as "2019-02-04" or "2019-02-04T06:00"

DEFAULT_DAYS = 4
_COVERED = 0.5  # the share of a step that must have values
_MAX_STAGES = 20_000_000


class Window(NamedTuple):
    """Consecutive time steps of a series, and its mean in each."""

    start: np.datetime64  # on the local clock
    stage_hours: float
    means: Array  # NaN for a step in a gap
    averaged: int = 1  # the windows whose mean it is
    clock: Clock = Clock()

    @property
    def times(self) -> Array:
        """When each step begins on the local clock, which may change within the window."""
        first = self.clock.elapsed(self.start.astype(float))
        return as_times(self.clock.local(stage_begins(first, self.stage_hours, len(self.means))))


def stage_begins(starts: Array, stage_hours: float, stages: int) -> Array:
    """For each start, when each step from there begins."""
    checks.within("the number of steps", [np.size(starts), stages], _MAX_STAGES)
    return np.add.outer(starts, (np.arange(stages) * stage_hours * HOUR).round(3))


def stages_apart(seconds: Array, stage_hours: float) -> Array:
    """Lengths of time, to the nearest number of steps."""
    return np.floor(seconds / (stage_hours * HOUR) + 0.5).astype(int)


def checked_hours(stage_hours: float) -> float:
    return checks.number("stage_hours", stage_hours, 1 / 60, 24 * 366)


def default_stages(stage_hours: float) -> int:
    return max(24, round(DEFAULT_DAYS * 24 / stage_hours))


def local_seconds(start: LocalTime) -> float:
    try:
        moment = pd.Timestamp(np.datetime64(start))
    except (ValueError, TypeError):
        moment = pd.NaT
    if moment is pd.NaT or isinstance(start, int | float):
        raise checks.refuse("start", start, "a local time such as 2019-02-04 or 2019-02-04T06:00")
    return moment.timestamp()


def stage_means(series: Series, starts: Array, stage_hours: float, stages: int) -> Array:
    """For each local start, the mean of each step from there."""
    return means_from(series, stage_begins(Clock.of(series).elapsed(starts), stage_hours, stages), stage_hours)


def means_from(series: Series, begins: Array, stage_hours: float) -> Array:
    """The mean over a step from each of `begins`, which are on the series' `elapsed` axis. It is NaN in a gap."""
    ends = begins + round(stage_hours * HOUR, 3)
    corners = np.column_stack([series.elapsed, series.elapsed + series.seconds]).ravel()

    def integral(rates: Array) -> Array:
        totals = np.append(0, np.cumsum(rates * series.seconds, dtype=np.longdouble)).astype(float)
        at_corners = np.repeat(totals, 2)[1:-1]
        return np.interp(ends, corners, at_corners) - np.interp(begins, corners, at_corners)

    covered = integral(np.ones(len(series.values)))
    enough = covered >= _COVERED * stage_hours * HOUR
    means = integral(series.values) / np.where(enough, covered, np.nan)
    # A step inside one value's interval is that value, to the last digit: equal prices must stay equal.
    holder = (np.searchsorted(series.elapsed, begins, side="right") - 1).clip(0)
    inside = (begins >= series.elapsed[holder]) & (ends <= (series.elapsed + series.seconds)[holder])
    return np.where(inside, series.values[holder], means)


def everything(series: Series, stage_hours: float, start: LocalTime | None = None, stages: int | None = None) -> Window:
    """The steps from `start`, or from the first midnight, to the end of the series, gaps and all."""
    first = series.local[0].astype(float)
    begin = first // DAY * DAY if start is None else local_seconds(start)
    span = first - begin + series.elapsed[-1] + series.seconds[-1] - series.elapsed[0]
    count = max(1, int(np.ceil(span / (stage_hours * HOUR))))
    count = count if stages is None else checks.integer("stages", stages, 1, _MAX_STAGES)
    begins = np.array([begin])
    means = stage_means(series, begins, stage_hours, count)[0]
    return Window(as_times(begins)[0], stage_hours, means, clock=Clock.of(series))


def unbroken(
    series: Series, stage_hours: float, start: LocalTime | None, stages: int | None, clock: float | None = None
) -> Window:
    """A run of steps without a gap: `stages` of them, or as many as there are up to four days' worth.

    Without `start` it is the first such run from a midnight, or from `clock` seconds after one.
    """
    wanted = default_stages(stage_hours) if stages is None else checks.integer("stages", stages, 1, checks.MAX_HORIZON)
    local = series.local.astype(float)
    if start is not None:
        starts = np.array([local_seconds(start)])
    else:
        starts = np.unique(local // DAY)[: max(1, _MAX_STAGES // wanted - 1)] * DAY + (clock or 0)
        starts = np.append(starts, local[0]) if clock is None else starts
    means = stage_means(series, starts, stage_hours, wanted)
    lengths = np.argmin(np.column_stack([np.isfinite(means), np.zeros(len(starts), bool)]), axis=1)
    best = int(np.argmax(lengths))
    window = Window(as_times(starts)[best], stage_hours, means[best, : lengths[best]], clock=Clock.of(series))
    if lengths[best] < (stages or 1):
        span = f"{series.local[0]} to {series.local[-1]}"
        raise ValueError(
            f"{series.source['file']} covers {span}, with {quantity(len(series.gaps), 'gap')}. From {window.start} "
            f"it has values for {quantity(lengths[best], 'step')} of {stage_hours:g} h, not {stages or 'even 1'}. "
            "Choose another start= (--start) or fewer stages= (--stages)"
        )
    return window


def alongside(series: Series, other: Window, start: LocalTime | None, dated: bool) -> Window:
    """The steps of `other` in a second series, at the same times of day even if only one's clocks change.

    It begins at `start`; else on the same date, if `dated` and the series covers it; else on its first day that does.
    """
    hours = other.stage_hours
    clock = Clock.of(series)
    times = other.times.astype(float)
    second = pd.Series(times).duplicated().to_numpy()

    def means(first: np.datetime64) -> Array:
        return means_from(series, clock.elapsed(times - times[0] + first.astype(float), second), hours)

    if start is None and dated and np.isfinite(means(other.start)).all():
        return other._replace(means=means(other.start))
    own = unbroken(series, hours, start, len(times), times[0] % DAY)
    matched = means(own.start)  # which may need an hour more than the series has
    return own._replace(means=np.where(np.isnan(matched), own.means, matched))
