"""Cuts the data into earlier and later windows. All that is chosen here is chosen from the earlier data."""

from typing import NamedTuple, Self

import numpy as np

from rmab_envs import moved
from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.data.fitting import stages as cutting
from rmab_envs.data.fitting.clock import Clock, Inputs
from rmab_envs.data.fitting.jobs import covered_days, stages_in_a_day
from rmab_envs.data.records import DAY, HOUR, ChargingLog, Series, as_times

LEAST_WINDOWS = 2  # on each side: an interval needs two


def _quietest_hour(log: ChargingLog, before: float, stage_hours: float) -> float:
    """The time of day, in seconds, that the fewest stays cross: on the hour, if steps can begin there."""
    came = log.arrivals.astype(float)
    came, left = came[came < before], (came + log.stay_hours * HOUR)[came < before]
    step = stage_hours if stage_hours > 1 or abs(1 / stage_hours - round(1 / stage_hours)) > 1e-3 else 1
    times = np.round(np.arange(0, 24 - 1e-3, step) * HOUR)
    return float(min(times, key=lambda time: (np.ceil((left - time) / DAY) - (came - time) // DAY - 1).sum()))


def _split_day(days: Array, share: float, what: str) -> float:
    later = round(len(days) * share)
    if not 0 < later < len(days):
        raise ValueError(
            f"test_share (--test-share) {share:g} of the {len(days)} days of {what} leaves no "
            f"{'earlier' if later else 'later'} window. Give more days, or another share"
        )
    return float(days[-later] * DAY)


class Calendar(NamedTuple):
    """When each window starts, in seconds on the local clock. The later ones start at `split` or after."""

    starts: Array
    split: float
    share: float
    stage_hours: float
    stages: int
    clock: Clock = Clock()
    begins: Array = np.zeros(0)  # the same in elapsed time. Where the clocks change, it may be an hour off `starts`.

    @property
    def length(self) -> float:
        return round(self.stages * self.stage_hours * HOUR)

    @property
    def later(self) -> Array:
        return self.starts >= self.split

    @property
    def names(self) -> list[str]:
        return [str(start)[:10] for start in as_times(self.starts)]

    @property
    def slots(self) -> Array:
        """By window and step: the step that has the same time of day when the clocks do not change."""
        local = self.clock.local(cutting.stage_begins(self.begins, self.stage_hours, self.stages))
        slots = cutting.stages_apart(local - self.starts[:, None], self.stage_hours)
        per_day = stages_in_a_day(self.stage_hours)
        if self.stages < per_day:
            return slots.clip(0, self.stages - 1)
        return np.where((slots < 0) | (slots >= self.stages), slots % per_day, slots)

    @property
    def changing(self) -> Array:
        """Which windows hold a change of the clocks."""
        return self.clock.elapsed(self.starts + self.length) - self.clock.elapsed(self.starts) != self.length

    @classmethod
    def of(
        cls, inputs: Inputs, share: float, stage_hours: float, start: cutting.LocalTime | None, stages: int | None
    ) -> Self:
        """A log's windows begin at its quietest hour, and a series' at midnight, unless `start` says otherwise."""
        data = inputs.given[0]
        share = checks.number("test_share", share, 0, 1)
        per_day = stages_in_a_day(stage_hours)
        stages = per_day if stages is None else checks.integer("stages", stages, 1, checks.MAX_HORIZON)
        first = -np.inf if start is None else cutting.local_seconds(start)
        file = data.source["file"]
        times = (data.local if isinstance(data, Series) else data.arrivals).astype(float)
        if not (times >= first).any():
            raise ValueError(f"{file} has nothing from start (--start) {start} on")
        days = covered_days(times[times >= first])
        split = _split_day(days, share, file)
        clock = 0.0 if start is None else first % DAY
        if start is None and isinstance(data, ChargingLog):
            clock = _quietest_hour(data, split - DAY / 2, stage_hours)
            if clock > DAY / 2:  # begin on the evening before, so that a window lies mostly in its own day
                clock -= DAY
        stride = -(-stages // per_day)
        whole = ((days - split // DAY) % stride == 0) & np.isin(days + stride - 1, days)
        found = cls(days[whole] * DAY + clock, split + clock, share, stage_hours, stages, inputs.clock)
        begins = inputs.clock.elapsed(found.starts)
        begins[found.changing] = [found._best_begin(each, inputs) for each in found.starts[found.changing]]
        found = found._replace(begins=begins)
        if isinstance(data, Series):
            known = np.isfinite(found.means(data, begins)).all(axis=1)
            found = found._replace(starts=found.starts[known], begins=begins[known])
        if min(counts := (np.count_nonzero(~found.later), np.count_nonzero(found.later))) < LEAST_WINDOWS:
            raise ValueError(
                f"too few windows: test_share (--test-share) {share:g} of {file} gives {counts[0]} earlier and "
                f"{counts[1]} later ones, and each side needs {LEAST_WINDOWS}. Give more days, or another share"
            )
        return found

    def _best_begin(self, start: float, inputs: Inputs) -> float:
        """A day of 23 or 25 hours gets a window of 24, which either begins or ends with it.

        It must not cross the split, and should have its series' values and the day's stays. Else it is the one in which
        most steps have their usual time of day.
        """
        into = np.array([0, 0.5, 1]) * self.length
        opening, middle, closing = self.clock.elapsed(start + into) - into
        split, log = self.clock.elapsed(self.split), inputs.log

        def faults(begin: float) -> tuple[bool, int, float]:
            series = [each for each in inputs.given if isinstance(each, Series)]
            missing = sum(np.isnan(self.means(each, np.array(begin))).sum() for each in series)
            held = 0.0
            if log is not None:
                came = self.clock.arrivals(log)
                left = np.minimum(came + log.stay_hours * HOUR, min(begin, closing) + self.length)
                held = (left - np.maximum(came, max(begin, opening))).clip(0).sum()
            return bool(begin < split < begin + self.length), missing, -held

        return min(middle, opening, closing, key=faults)

    def means(self, series: Series, begins: Array) -> Array:
        """By window and step: the series during the windows that begin at those elapsed times."""
        stages = cutting.stage_begins(begins, self.stage_hours, self.stages)
        return cutting.means_from(series, self.clock.in_series(stages, series), self.stage_hours)

    def means_by_clock(self, series: Series, starts: Array) -> Array:
        """By window and step: the series at the steps' usual times of day, from each of the local `starts`."""
        stages = cutting.stage_begins(starts, self.stage_hours, self.stages)
        return cutting.means_from(series, Clock.of(series).elapsed(stages), self.stage_hours)

    def usual(self, values: Array) -> Array:
        """The mean of the earlier windows' `values` at each time of day."""
        slots, values = self.slots[~self.later].ravel(), values[~self.later].ravel()
        return np.bincount(slots, values, self.stages) / np.bincount(slots, minlength=self.stages)


class WindowedSeries(NamedTuple):
    """A series by window and step. No earlier window reads the later part of the series."""

    earlier: Series
    means: Array
    window: cutting.Window  # the mean of the earlier ones
    remark: str  # for the summary
    used: Array  # the local times in the series at which the windows begin and end

    @classmethod
    def of(cls, series: Series, calendar: Calendar) -> Self:
        local = series.local.astype(float)
        file = series.source["file"]
        split = calendar.split
        starts = np.unique(np.append(local // DAY, local[0] // DAY - 1)) * DAY + split % DAY
        starts = starts[np.isfinite(calendar.means_by_clock(series, starts)).all(axis=1)]
        if not ((starts + calendar.length <= split).any() and (starts >= split).any()):
            if len(starts) < 2:
                raise ValueError(f"{file} has {len(starts)} whole windows from {split % DAY / HOUR:g} h, and needs two")
            split = starts[-np.clip(round(len(starts) * calendar.share + 0.25), 1, len(starts) - 1)]
        earlier = series.rows(local < split)
        means = np.zeros(calendar.slots.shape)
        taken = calendar.starts.copy()  # where in the series each window's values begin
        sides = (
            (~calendar.later, earlier, starts[starts + calendar.length <= split]),
            (calendar.later, series, starts[starts >= split]),
        )
        for side, part, pool in sides:
            whole = pool[np.isfinite(calendar.means_by_clock(part, pool)).all(axis=1)]
            if not len(whole):
                raise ValueError(f"{file} is too short to give both sides a window of {calendar.stages} steps")
            own = calendar.means(part, calendar.begins[side])
            by_date = np.isin(calendar.starts[side], pool) & np.isfinite(own).all(axis=1)
            partners = _partners(calendar.starts[side], whole)
            theirs = np.take_along_axis(calendar.means_by_clock(part, partners), calendar.slots[side], axis=1)
            means[side] = np.where(by_date[:, None], own, theirs)
            taken[side] = np.where(by_date, calendar.starts[side], partners)
        count = int(np.count_nonzero(~calendar.later))
        mean = cutting.Window(as_times(taken)[0], calendar.stage_hours, calendar.usual(means), count)
        used = np.append(taken, taken + calendar.length - 1)
        return cls(earlier, means, mean, _pairing_remark(taken - calendar.starts, split), used)


def _pairing_remark(apart: Array, split: float) -> str:
    """Which days of a series the windows use. `apart` is the time from each window to the day that it uses."""
    if not apart.any():
        return "each replayed window uses this file's values of its own date"
    other_weekday = apart % (7 * DAY) != 0
    counts = {
        "the same weekday": np.count_nonzero(apart[~other_weekday]),
        "the nearest weekday that it has": np.count_nonzero(other_weekday),
    }
    instead = ", and ".join(f"{count:,} from {day}" for day, count in counts.items() if count)
    return (
        f"for {np.count_nonzero(apart):,} of the {len(apart):,} replayed windows, this file's values come from another "
        f"date: {instead}. The held-out windows use only its days from {str(as_times(split))[:10]} on"
    )


def _partners(starts: Array, pool: Array) -> Array:
    """For each window's start, the start in `pool` whose values it uses.

    That is the same date if the pool has it. Otherwise the pool's days of the same weekday, or of the nearest one, are
    used in turn.
    """
    found = []
    for start in starts:
        apart = np.abs(((pool - start) / DAY + 3) % 7 - 3)
        alike = pool[apart == apart.min()]
        found.append(start if start in pool else alike[int((start - starts[0]) // (7 * DAY)) % len(alike)])
    return np.array(found)


__getattr__ = moved.attributes(__name__, renamed={"Paired": "WindowedSeries"})
