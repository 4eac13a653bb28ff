"""The site's local clock, and how the inputs are put on it.

Two inputs that both give offsets from UTC are joined at the same instants. Otherwise they are joined by their times as
written. Times are seconds since 1970. Local ones are on a wall clock, and elapsed ones on an axis that never jumps.
"""

from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from rmab_envs.core.types import Array
from rmab_envs.data.records import DAY, HOUR, IN_UTC, MAY_DIFFER, ChargingLog, Series, as_times

Data = TypeVar("Data", Series, ChargingLog)
Role: TypeAlias = Literal["prices", "capacity", "log"]
_WEEK = 7 * DAY
_USUAL_CHANGE = 3 * DAY + 2 * HOUR  # 02:00 on the first Sunday of 1970: most clocks change then, in standard time


class Clock(NamedTuple):
    """A wall clock, by how far it is ahead of the elapsed time. By default it never is."""

    changes: Array = np.zeros(0)  # in elapsed time
    offsets: Array = np.zeros(1)  # before the first change, and after each
    from_utc: bool = False  # whether the elapsed time is UTC

    @classmethod
    def through(cls, elapsed: Array, local: Array, from_utc: bool = False) -> Self:
        """The clock that shows `local` at `elapsed`.

        If the offset changes between two of those times, the change is placed on a Sunday at 02:00 if one lies between.
        """
        times, rows = np.unique(elapsed, return_index=True)
        offsets = local.astype(float)[rows] - times
        after = np.flatnonzero(np.diff(offsets)) + 1
        standard = np.minimum(offsets[after - 1], offsets[after])
        sundays = times[after] - (times[after] + standard - _USUAL_CHANGE) % _WEEK
        changes = np.where(sundays > times[after - 1], sundays, times[after])
        return cls(changes, offsets[np.append(0, after)], from_utc)

    @classmethod
    def of(cls, series: Series) -> Self:
        """A series' local clock, over its own `elapsed`."""
        return cls.through(series.elapsed, series.local)

    def local(self, elapsed: Array) -> Array:
        """What the clock shows at these elapsed times."""
        return elapsed + self.offsets[np.searchsorted(self.changes, elapsed, side="right")]

    def elapsed(self, local: Array | float, second: Array | bool = False) -> Array:
        """The elapsed times at which the clock shows `local`.

        A time that is shown twice gives the first showing, or the second where `second` is true. A time that the clock
        skips gives the moment of the change.
        """
        ends, begins = (np.maximum.accumulate(self.changes + side) for side in (self.offsets[:-1], self.offsets[1:]))
        first = np.searchsorted(ends, local, side="right")
        period = np.where(second, np.maximum(first, np.searchsorted(begins, local, side="right")), first)
        return np.maximum(local - self.offsets[period], np.append(-np.inf, self.changes)[period])

    def in_series(self, elapsed: Array, series: Series) -> Array:
        """The same moments on a series' own axis: the same instants if both are known, else the same local times."""
        if self.from_utc and series.utc is not None:
            return Clock.through(series.utc, series.elapsed).local(elapsed)
        local = self.local(elapsed)
        return Clock.of(series).elapsed(local, second=self.elapsed(local) < elapsed)

    def arrivals(self, log: ChargingLog) -> Array:
        """When the sessions begin, in elapsed time."""
        return self.elapsed(log.arrivals.astype(float)) if log.utc is None else log.utc

    def with_true_stays(self, log: ChargingLog) -> ChargingLog:
        """A stay between two readings of a wall clock is an hour off if the clock changed meanwhile."""
        if log.utc is not None or "departure" not in log.source:
            return log
        came = log.arrivals.astype(float)
        left = came + (log.stay_hours * HOUR).round()
        moved = (left - self.elapsed(left)) - (came - self.elapsed(came))
        return replace(log, stay_hours=log.stay_hours - moved / HOUR)


class _ClockReadings(NamedTuple):
    """What an input's local clock showed at some instants."""

    file: str
    utc: Array
    local: Array

    @property
    def clock(self) -> Clock:
        return Clock.through(self.utc, self.local, from_utc=True)

    def spans(self, utc: Array) -> Array:
        """Which instants lie among the readings, or within a day of them."""
        return (utc >= self.utc.min() - DAY) & (utc <= self.utc.max() + DAY)

    def contradicts(self, other: "_ClockReadings") -> bool:
        """Whether the other's clock shows another time at any of these readings that it spans."""
        during = (self.utc >= other.utc.min()) & (self.utc <= other.utc.max())
        return bool((other.clock.local(self.utc[during]) != self.local[during]).any())


def _readings(data: Series | ChargingLog | None) -> _ClockReadings | None:
    """`None` unless the input tells both its instants and its local times."""
    if data is None or data.utc is None or data.in_utc:
        return None
    local = data.local if isinstance(data, Series) else data.arrivals
    return _ClockReadings(data.source["file"], data.utc, local.astype(float))


def _dated_by(series: Series, site: _ClockReadings) -> _ClockReadings | None:
    """The readings of a series without offsets, if it is on the site's clock. They tell just when that changes."""
    local = series.local.astype(float)
    shared = (site.local >= local.min()) & (site.local <= local.max())
    if not shared.any():
        return None
    ahead = site.utc[shared] - Clock.of(series).elapsed(site.local[shared])
    return _ClockReadings(series.source["file"], series.elapsed + np.median(ahead), local)


def _site_readings(given: list[Series | ChargingLog]) -> _ClockReadings | None:
    """The readings of the first input that has any, joined with those of other inputs that are on the same clock."""
    site = next(filter(None, map(_readings, given)), None)
    if site is None:
        return None
    for data in given:
        other = _dated_by(data, site) if isinstance(data, Series) and data.utc is None else _readings(data)
        if other and site.spans(other.utc).any() and not site.contradicts(other):
            site = _ClockReadings(site.file, np.append(site.utc, other.utc), np.append(site.local, other.local))
    return site


def _needs_converting(data: Series | ChargingLog, site: _ClockReadings | None) -> bool:
    """Whether an input is in UTC, or on a clock that differs from the site's."""
    if site is None or data.utc is None:
        return False
    own = _readings(data)
    return own is None or site.contradicts(own)


def _on_clock(data: Data, site: _ClockReadings | None) -> Data:
    """An input with the site's local times, where they are known."""
    if site is None or data.utc is None or not _needs_converting(data, site):
        return data
    notes = [note for note in data.notes if note != IN_UTC]
    notes.append(f"its times were converted to the local time of {site.file}")
    times: Any = {"local" if isinstance(data, Series) else "arrivals": as_times(site.clock.local(data.utc))}
    return replace(data, **times, in_utc=False, notes=notes)


class Inputs(NamedTuple):
    """The inputs of a fit, with their local times on one clock."""

    prices: Series | None
    capacity: Series | None
    log: ChargingLog | None
    clock: Clock = Clock()
    site: _ClockReadings | None = None  # what tells the site's offsets from UTC
    converted: tuple[Role, ...] = ()  # the inputs whose times were converted with those offsets

    @property
    def given(self) -> list[Series | ChargingLog]:
        """The first of these sets the windows of a replay."""
        return [data for data in (self.log, self.prices, self.capacity) if data is not None]

    @property
    def remarks(self) -> list[str]:
        unknown = dict.fromkeys(data.source["file"] for data in self.given if data.utc is None)
        if len(self.given) < 2 or not unknown:
            return []
        return [f"No offset from UTC is known for {' and '.join(unknown)}, so {MAY_DIFFER}"]

    def clock_warning(self, role: Role, used: Array) -> list[str]:
        """A line for the summary, if some of the local times that were `used` of an input rest on a guessed offset."""
        site = self.site
        if site is None or role not in self.converted or site.spans(site.clock.elapsed(used.astype(float))).all():
            return []
        first, last = as_times(np.array([site.local.min(), site.local.max()])).astype("datetime64[D]")
        return [
            f"  the site's offset from UTC is known only from {first} to {last}, and the fit uses other days of this "
            "file. If daylight saving began or ended in between, their times are wrong by an hour. To prevent that, "
            "name the site's time zone with timezone= (--timezone)"
        ]

    @classmethod
    def of(cls, prices: Series | None, capacity: Series | None, log: ChargingLog | None) -> Self:
        """The clock is the log's, if that tells its offsets from UTC; else that of the prices, or of the capacity."""
        given = cls(prices, capacity, log).given
        site = _site_readings(given)
        by_role: dict[Role, Series | ChargingLog | None] = {"prices": prices, "capacity": capacity, "log": log}
        converted = tuple(role for role, data in by_role.items() if data and _needs_converting(data, site))
        prices, capacity = (series and _on_clock(series, site) for series in (prices, capacity))
        if given[0].utc is not None:
            clock = site.clock if site else Clock(from_utc=True)
        else:  # the changes that a series shows are all that is known
            clocks = [Clock.of(series) for series in (prices, capacity) if series]
            clock = max(clocks if log else clocks[:1], key=lambda each: len(each.changes), default=Clock())
        return cls(prices, capacity, log and clock.with_true_stays(_on_clock(log, site)), clock, site, converted)
