"""Finds a series' time columns, which end of an interval they mark, and how long each value holds."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.data.read import periods
from rmab_envs.data.read.clocks import in_zone
from rmab_envs.data.read.clocks import repeated_hours as repeated_hours
from rmab_envs.data.read.clocks import unfolded as unfolded
from rmab_envs.data.read.clocks import without_skipped_hours as without_skipped_hours
from rmab_envs.data.read.spelling import BOOKKEEPING, plain_name, words
from rmab_envs.data.read.stamps import DateReader, Stamps
from rmab_envs.data.read.table import Table, guess
from rmab_envs.data.records import DAY, HOUR

_LABEL = re.compile(r"\b(id|index|zone|area|region|node|bus|site|station|unit|meter|customer|plant)\b")
_LOCAL = re.compile(r"lo[ck]al|ortszeit|\b(lt|ces?t|mes?z|[ecmp]pt)\b")
_AEMO_ENDS = ("settlementdate", "interval_datetime")  # the Australian market's names for the end of an interval


def named_columns(table: Table, time: str | Sequence[str]) -> tuple[str, ...]:
    names = [time] if isinstance(time, str) else list(time)
    if len(names) not in (1, 2, 3):
        raise checks.refuse("time", time, "one column; or a date, or a year, month and day, and an hour and a minute")
    return tuple(table.find(name) for name in names)


def with_minutes(reader: DateReader, date: str, hour: str) -> tuple[str, ...]:
    """A date and an hour, and the column that divides the hours, if there is one."""
    table = reader.table
    others = [column for column in table.columns[:200] if column not in (date, hour, reader.value)]
    hourly = len(table.distinct(hour)[0]) <= 30
    return (date, hour, *[column for column in others if hourly and periods.divides_hours(table, column)][:1])


def candidates(reader: DateReader) -> list[tuple[str, ...]]:
    """Each column of dates with times, and each of dates alone with its hours: those named like it, or the nearest."""
    columns = reader.table.columns

    def distance(date: str, hours: str) -> tuple[bool, float]:
        roles = {re.sub("datum|date|day|time|hour|uhrzeit|zeit", "", plain_name(name)) for name in (date, hours)}
        return len(roles) > 1 or roles == {""}, abs(columns.index(hours) - columns.index(date) - 0.4)

    return [
        with_minutes(reader, date, min(reader.hours, key=partial(distance, date)))
        if reader.hours and not reader.has_clock(date)
        else (date,)
        for date in reader.dated
    ]


def unnamed_periods(reader: DateReader) -> list[str]:
    """Where nothing tells the time of day: the columns that number each day's rows as its periods would."""
    table = reader.table
    if reader.hours or not reader.dated or all(map(reader.has_clock, reader.dated)):
        return []
    days = max(len(table.distinct(date)[0]) for date in reader.dated)
    others = [column for column in table.columns[:200] if column not in (*reader.dated, reader.value)]
    others = [column for column in others if len(table) > 10 * days and not _LABEL.search(" ".join(words(column)))]
    return [column for column in others if periods.whole_days(table, column)]


def _twins(stamps: Stamps, other: Stamps) -> bool:
    """Whether two sets of stamps are the same moments on different clocks."""
    apart = (stamps.mark - other.mark)[np.isfinite(stamps.mark - other.mark)]
    return len(apart) > 0 and bool(
        np.ptp(apart) <= 2 * HOUR and np.abs(apart).max() <= 15 * HOUR and not (apart % 60).any()
    )


def _ending_by_span(stamps: Stamps, others: list[Stamps], zone: str | None) -> tuple[bool, str] | None:
    """As `_ending`, where no other column tells. A download usually begins at a midnight, local or in UTC."""
    clocks = [stamps.wall, *(other.wall for other in others if not other.told and _twins(stamps, other))]
    if stamps.offset is not None:
        utc = (stamps.wall - stamps.offset)[np.isfinite(stamps.wall)]
        clocks += [utc, in_zone(utc, zone)] if zone else [utc]
    step = usual_step(np.unique(stamps.wall[np.isfinite(stamps.wall)]))
    from_midnight = [np.nanmin(clock) % DAY == 0 for clock in clocks]
    to_midnight = [np.nanmin(clock) % DAY == step <= HOUR and np.nanmax(clock) % DAY == 0 for clock in clocks]
    if stamps.columns[-1].lower() in _AEMO_ENDS and step <= HOUR:
        return True, "AEMO's stamps of that name do"
    if any(from_midnight):
        return (False, "they begin at a midnight on another clock") if to_midnight[0] else None
    if any(to_midnight):
        return True, "they run from just after a midnight to a midnight"
    return (False, "nothing says that they end it") if step < DAY else None


def _ending(stamps: Stamps, others: list[Stamps], zone: str | None) -> tuple[bool, str] | None:
    """Whether stamps that do not say so end their intervals, and why; `None` if nothing suggests that they might."""
    times = np.unique(stamps.wall[np.isfinite(stamps.wall)])
    twins = [other for other in others if other.told and _twins(stamps, other)]
    if stamps.told or len(times) < 2 or not all(other.ends for other in twins):
        return None
    if not twins:
        return _ending_by_span(stamps, others, zone)
    step, first, last = usual_step(times), times[0] % DAY, times[-1] % DAY
    rows = np.isfinite(stamps.wall - twins[0].wall)
    ours, other = stamps.rows(rows), twins[0].rows(rows)
    theirs = other.wall
    if other.offset is not None and (zone or ours.offset is not None):
        utc = theirs - other.offset
        theirs = in_zone(utc, str(zone)) if ours.offset is None else utc + ours.offset
    apart = np.median(theirs - ours.wall)
    if other.is_utc and ours.offset is None and not zone:  # the clocks differ by some half hours in any case
        if last and not first:
            return False, "they begin at a midnight"
        apart %= min(HOUR / 2, 2 * step)
    return (True, f"{other.columns[-1]!r} does") if apart == 0 else None


def _settled(stamps: Stamps, others: list[Stamps], zone: str | None) -> Stamps:
    if (found := _ending(stamps, others, zone)) is None:
        return stamps
    ends, why = found
    note = f"took each stamp in {stamps.columns[-1]!r} to {'end' if ends else 'begin'} its interval, since {why}"
    return stamps._replace(
        lag=np.zeros(len(stamps.wall)) if ends else None, notes=(*stamps.notes, guess(note, "stamps"))
    )


def _preference(stamps: Stamps) -> tuple[bool, bool, int, bool]:
    """Starts go before ends, a clock that is called local before others, one column before two, and UTC last."""
    is_local = _LOCAL.search(" ".join(words(" ".join(stamps.columns))))
    return stamps.lag is not None, not is_local, len(stamps.columns), stamps.is_utc


def find_times(
    reader: DateReader, time: str | Sequence[str] | None, ends: bool | None = None
) -> tuple[Stamps, list[Stamps]]:
    """The stamps of a series, and their twins in other columns. `ends` is whether they end their intervals."""
    table, options = reader.table, candidates(reader)
    if time is not None:
        columns = named_columns(table, time)
        columns = next((option for option in options if columns in (option[:1], option[:2])), columns)
        options = [columns, *(option for option in options if option != columns)]
    found = []
    for option in options:
        try:
            found.append(reader.read(option))
        except ValueError:
            if option == options[0]:
                raise
    rest = [stamps for stamps in found if not BOOKKEEPING.search(plain_name(stamps.columns[0]))]
    order = next((s.wall - s.offset for s in rest if s.offset is not None and len(s.columns) == 1), None)
    if order is not None:
        found = [reader.read(s.columns, order=order) if len(s.columns) > 1 else s for s in found]
    found = [_settled(stamps, rest, reader.zone) for stamps in found]
    if time is None:
        found = [s for s in found if not BOOKKEEPING.search(plain_name(s.columns[0]))] or found
        found = [s for s in found if np.nan_to_num(s.wall % DAY).any()] or found
        found.sort(key=_preference)
        rivals = [s for s in found[1:] if s.lag is None and not _twins(found[0], s)]
        if rivals or not found:
            table.choose("the time", [" + ".join(s.columns) for s in found[:1] + rivals], "time= (--time)")
        for other in found[1:]:
            untold = other.offset is None and found[0].offset is None and other.ends == found[0].ends
            if untold and np.nan_to_num(other.mark - found[0].mark).any():
                table.guessed(f"took {found[0].columns[-1]!r} for the local time, not {other.columns[-1]!r}", "time")
    chosen = found[0] if ends is None else reader.read(found[0].columns, ends, order)
    return chosen, [other for other in found[1:] if other.ends == chosen.ends and _twins(chosen, other)]


def usual_step(axis: Array) -> float:
    """The most common gap in seconds, to the minute where stamps are off the grid."""
    gaps = np.diff(axis)
    gaps = np.maximum(np.round(gaps / 60), 1) * 60 if np.median(gaps) > 90 else gaps
    values, counts = np.unique(gaps, return_counts=True)
    if counts.max() >= len(gaps) / 2:
        return float(values[counts.argmax()])
    usual = np.array([1, 2, 5, 10, 15, 30, 60, 120, 240, 1440]) * 60.0
    middle = float(np.median(gaps))
    return next((float(step) for step in usual if abs(middle - step) <= 0.1 * step), middle)


def durations(gaps: Array, step: float, ends: bool = False) -> Array:
    """How long each value holds: until the next stamp, or since the last, but for a gap. A file may change its step."""
    around = pd.Series(gaps).rolling(11, center=True, min_periods=6).median().fillna(step).to_numpy()
    around = np.where(around <= HOUR, around, step)
    usual = np.where((around % 300 == 0) & (step <= HOUR), around, np.maximum(step, around))
    seconds = np.where(gaps <= 1.5 * usual, gaps, usual)
    return np.append(usual[0], seconds) if ends else np.append(seconds, usual[-1])
