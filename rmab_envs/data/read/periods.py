"""Reads the times of day that stand beside a date: clock times, and numbered hours or shorter periods."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rmab_envs.core.types import Array
from rmab_envs.data.read import clocks, spelling
from rmab_envs.data.read.spelling import MISSING, extract, plain_name, words
from rmab_envs.data.read.table import OTHER_LAYOUTS, Table, guess
from rmab_envs.data.records import DAY, HOUR, as_times

PER_DAY = {hours * parts: HOUR // parts for parts in (1, 2, 4, 6, 12) for hours in (23, 24, 25)}  # and their length
_PERIOD_NAME = re.compile("period|interval|^sp$")
_SECOND_TIME = ["x", "b", "*", "dst"]


def clock_seconds(parts: pd.DataFrame, latest: int) -> Array:
    """Seconds since midnight, NaN if there is no such time."""
    hour, minute, second = (parts[name].astype(float).fillna(0).to_numpy() for name in ("hour", "minute", "seconds"))
    fraction = parts["fraction"].fillna(",0").str.replace(",", ".").astype(float).to_numpy()
    twelve, late = parts["half"].notna().to_numpy(), (parts["half"] == "p").to_numpy()
    seconds = np.where(twelve & (hour <= 12), hour % 12 + 12 * late, hour) * HOUR + minute * 60 + second
    valid = (seconds <= latest * HOUR) & (minute < 60) & (second <= 60) & ~(twelve & ~late & (hour > 12))
    return np.where(valid, seconds + fraction.round(), np.nan)


def _numbers(cells: pd.Series) -> tuple[Array, Array]:
    """The number of each period, or NaN; and whether it is marked as the second of its kind."""
    parts = extract(cells, spelling.PERIOD)
    number, quarter = parts["number"].astype(float), parts["quarter"].astype(float)
    return (4 * number - 4 + quarter).fillna(number).to_numpy(), parts["repeat"].isin(_SECOND_TIME).to_numpy()


def _clocks(cells: pd.Series) -> tuple[Array, Array, bool]:
    """The same for seconds since midnight; and whether the cells are intervals."""
    parts = extract(cells, spelling.HOUR)
    seconds = np.where(parts["hour"].notna(), clock_seconds(parts, 25), np.nan)
    hours = pd.to_numeric(cells.str.replace(",", "."), errors="coerce").to_numpy(float)
    if set(hours[np.isfinite(hours)] % 1) in ({0, 0.5}, {0, 0.25, 0.5, 0.75}):
        seconds = np.where((hours >= 0) & (hours <= 25), hours * HOUR, np.nan)
    return seconds, parts["repeat"].isin(_SECOND_TIME).to_numpy(), parts["until"].notna().any()


def across(header: Sequence[str]) -> range:
    """The places of the columns that stand for a day's periods, if there are such."""
    if min(PER_DAY) <= len(header) <= 2 * max(PER_DAY):
        cells = pd.Series(header, dtype=object)
        for keys in (_numbers(cells)[0], _clocks(cells)[0]):
            places = np.flatnonzero(np.isfinite(keys))
            if len(places) - 1 in PER_DAY and keys[places[0]] == keys[places[-1]]:  # the next day's first
                places = places[:-1]
            if len(places) in PER_DAY and np.ptp(places) < len(places):
                steps = np.diff(np.unique(keys[places]))
                if len(steps) > 0.9 * len(places) and (steps != steps.min()).sum() <= 1:
                    return range(places[0], places[-1] + 1)
    return range(0)


def whole_days(table: Table, column: str) -> bool:
    """Whether a column numbers all the periods of a day, from 0 or 1."""
    cells = table.distinct(column)[0]
    if len(cells) > 2 * max(PER_DAY):
        return False
    numbers = _numbers(cells[~cells.str.lower().isin(MISSING)])[0]
    found = np.unique(numbers[np.isfinite(numbers)])
    if len(found) < max(2, 0.4 * len(numbers)):
        return False
    return found[0] <= 1 and np.ptp(found) + 1 in PER_DAY and len(found) > 0.9 * np.ptp(found)


def _named_hour(column: str) -> bool:
    name = plain_name(column)
    return bool(spelling.HOUR_WORDS & set(words(column)) or "hour" in name) and "watt" not in name


def holds_hours(table: Table, column: str) -> bool:
    """Whether a column holds times of day, or numbers under a name such as "Hour Ending" or "Settlement Period"."""
    named = _named_hour(column)
    if (named or _PERIOD_NAME.search(plain_name(column))) and whole_days(table, column):
        return True
    cells = pd.Series(table.sample(column), dtype=object)
    if cells.empty or re.search("durat|dauer", plain_name(column)):
        return False
    valid, spelt = np.isfinite(_clocks(cells)[0]), cells.str.contains(r":|^\d\d ?- ?\d\d$").to_numpy(bool)
    amounts = {"total", "hours"} & set(words(column)) and cells.str.contains("[.,]").any()
    return not amounts and ((valid & spelt).mean() >= 0.6 or (named and valid.mean() >= 0.85))


def divides_hours(table: Table, column: str) -> bool:
    """Whether a column holds minutes, or numbers the parts of an hour."""
    minutes = re.fullmatch("min(ute[ns]?|utos?)?|mm?|mi", plain_name(column))
    if not (minutes or _PERIOD_NAME.search(plain_name(column)) or "quarter" in plain_name(column)):
        return False
    found = set(_numbers(table.distinct(column)[0][:62])[0])
    if minutes:
        return 1 < len(found) <= 61 and all(number <= 60 for number in found)
    return len(found) in (2, 4, 6, 12) and found == set(range(1, len(found) + 1))


class Times(NamedTuple):
    """A time of day for each row."""

    clock: Array  # as written: seconds since midnight, NaN where there is none
    lag: Array | None  # None if that is when the interval begins. Else how long it lasts, or 0 if unknown.
    fold: Array  # whether the row comes after the clocks went back
    notes: tuple[str, ...] = ()


def _highest(count: Array, days: Array, filled: Array) -> pd.Series:
    """Each day's last period. Empty ones do not count if half the days list them, as places for a longer day's."""
    listed, valued = (pd.Series(values).groupby(days).max() for values in (count, np.where(filled, count, np.nan)))
    return listed.mask(2 * listed.map(listed.value_counts()) >= len(listed), valued)


def _lengths(count: Array, days: Array, filled: Array) -> Array:
    """How long each row's period lasts, by the number that its day has. An incomplete day is like its neighbour."""
    highest = _highest(count, days, filled)
    own = highest.map(PER_DAY).where(2 * pd.Series(count).groupby(days).nunique() > highest)
    known = own.dropna()
    own = known.mask((known > known.shift(1)) & ~(known <= known.shift(-1))).reindex(
        own.index
    )  # cut short, not coarser
    longest = next((length for number, length in PER_DAY.items() if number >= np.nanmax(count)), HOUR)
    return own.ffill().bfill().fillna(longest).reindex(days).to_numpy(float)


def _numbered(table: Table, column: str, number: Array, days: Array, ends: bool | None, filled: Array) -> Times:
    lowest, highest = np.nanmin(number), np.nanmax(number)
    hourly = highest <= 25 or (_named_hour(column) and not whole_days(table, column))
    length = np.full(len(number), float(HOUR)) if hourly else _lengths(number + (lowest == 0), days, filled)
    if ends is None:
        ends = lowest > 0 and (highest >= 24 or whole_days(table, column) or not _named_hour(column))
    minutes = pd.unique(length[np.isfinite(length)] / 60)
    notes = [f"took {column!r} for periods of {' and '.join(f'{each:g}' for each in minutes)} minutes"]
    told = len(minutes) == 1 and (_named_hour(column) or whole_days(table, column))
    return Times(number * length, length if ends else None, np.zeros(len(number), bool), () if told else tuple(notes))


def _timed(clock: Array, days: Array, ends: bool | None) -> Times:
    """Clock times end their intervals if they run to midnight, and not from it."""
    closing = (clock == 0) & (np.roll(clock, 1) >= DAY - HOUR) & (np.roll(days, 1) == days)
    if ends is not False and closing[1:].sum() > 0.9 * (clock == 0).sum():
        clock = np.where(closing, DAY, clock)
    if not (ends or (ends is None and not (clock == 0).any() and (clock >= DAY).any())):
        return Times(clock, None, np.zeros(len(clock), bool))
    day, steps = pd.factorize(np.nan_to_num(days))[0], np.zeros(len(clock), np.int64)
    np.gcd.at(steps, day, np.nan_to_num(clock).astype(np.int64))
    usual = np.gcd.reduce(steps)
    return Times(clock, steps[day].clip(usual, max(usual, HOUR)) * float(usual >= 300), np.zeros(len(clock), bool))


def _divided(table: Table, column: str, hours: Times) -> Times:
    cells, codes = table.distinct(column)
    numbers = _numbers(cells)[0]
    begin = hours.clock - (0 if hours.lag is None else hours.lag)
    if np.nanmax(numbers) <= 12 or np.nanmax(numbers) == 60:
        into, length = (numbers / np.nanmax(numbers))[codes] * HOUR, HOUR / np.isfinite(numbers).sum()
        return hours._replace(clock=begin + into, lag=np.full(len(codes), length))
    return hours._replace(clock=begin + 60 * numbers[codes], lag=None)


def _with_repeated_hour(times: Times, days: Array, order: Array) -> Times:
    """An hour 25 that comes, by `order`, among its day's other hours repeats the one before it. CAISO numbers so."""
    hour = (times.clock - (0 if times.lag is None else times.lag)) // HOUR
    clock, fold = times.clock.copy(), times.fold.copy()
    for day in np.unique(days[hour == 24]):
        places = pd.Series(order[days == day]).groupby(hour[days == day]).mean()
        others = places.drop(24)
        if others.is_monotonic_decreasing:
            places, others = -places, -others
        before = others.index[others < places[24]]
        if others.is_monotonic_increasing and 0 < len(before) < len(others):
            repeated = (days == day) & (hour == 24)
            clock[repeated] -= (24 - before[-1]) * HOUR
            fold[repeated] = True
    return times._replace(clock=clock, fold=fold)


def _across_changes(table: Table, times: Times, days: Array, zone: str | None, filled: Array, periods: bool) -> Times:
    """A day that runs to hour 23 or 25 as the clocks change counts the time since midnight, which they do not.

    `periods` is whether each time names an interval, so that a 25th hour cannot be the next day's midnight.
    """
    lag = np.zeros(len(days)) if times.lag is None else times.lag
    begin, fold, notes = times.clock - lag, times.fold.copy(), list(times.notes)
    hours = _highest(begin // HOUR + 1, days, filled)
    listed = pd.Series(begin // HOUR).groupby(days).nunique()
    odd = hours[(hours == 25) | ((hours == 23) & (periods | (listed == 23)))]
    midnights, forward = odd.index.to_numpy(float), (24 - odd.to_numpy(float)) * HOUR
    half_hours = ["Europe/London"] * bool((lag == HOUR / 2).any())
    fits = {
        each: clocks.moved(midnights - 1, midnights + DAY, each) == forward
        for each in ([zone] if zone else [*half_hours, *clocks.USUAL_ZONES])
    }
    found = max(fits, key=lambda each: fits[each].sum())
    if periods and (long := odd.index[(odd == 25) & ~fits[found]]).size:
        where = f"in {zone}" if zone else "in a zone that we know"
        raise ValueError(
            f"{table.name}: {as_times(long)[0].astype('M8[D]')} has 25 hours, but the clocks do not go back {where} "
            "on that day. Name the file's own clock with timezone= (--timezone)"
        )
    rows = np.isin(days, midnights[fits[found]]) & np.isfinite(begin)
    utc = clocks.to_utc(days[rows], found) + begin[rows]
    wall = clocks.in_zone(utc, found)
    begin[rows], fold[rows] = wall - days[rows], clocks.to_utc(wall, found) < utc
    if rows.any() and not zone:
        notes.append(guess(f"on days of 23 or 25 hours, took the clocks to change as in {found}", "timezone"))
    return Times(np.where((begin >= DAY) & ~filled, np.nan, begin + lag), times.lag, fold, tuple(notes))


def times_of_day(
    table: Table,
    columns: Sequence[str],
    days: Array,
    ends: bool | None,
    zone: str | None,
    filled: Array | None,
    order: Array | None = None,
) -> Times:
    """The times in a column of hours or periods, and in one that divides the hours, on the rows that have `days`.

    `ends` is whether they end their intervals, if that is known. `filled` marks the rows of a series that have a
    value, and is `None` for sessions, whose times are moments. `order` rises with time, if another column tells it.
    """
    cells, codes = table.distinct(column := columns[0])
    written = np.isfinite(days) & cells.str.contains(r"\d").to_numpy(bool)[codes]  # not "Total"
    number, fold = (part[codes] for part in _numbers(cells))
    numbered = np.isfinite(number[written]).all()
    if not written.any():
        return Times(np.full(len(days), np.nan), None, fold)
    valued = written if filled is None else filled & written
    clock, marked, intervals = _clocks(cells)
    if numbered:
        times = _numbered(table, column, np.where(written, number, np.nan), days, ends, valued)
    else:
        ends = False if filled is None or (intervals and ends is None) else ends
        times, fold = _timed(np.where(written, clock[codes], np.nan), days, ends), marked[codes]
    bad = written & ~(times.clock <= DAY + HOUR) & (valued | np.isnan(times.clock))
    if bad.any():
        unread = bad & np.isnan(number)
        row = int(np.argmax(unread if unread.any() else bad))
        raise table.error(column, row, f"is not an hour, period or time of day. {OTHER_LAYOUTS}")
    times = times._replace(fold=fold)
    if len(columns) > 1:
        times = _divided(table, columns[1], times)
    if filled is None:
        return times
    times = _with_repeated_hour(times, days, np.arange(len(days)) if order is None else order)
    return _across_changes(table, times, days, zone, valued, intervals or times.lag is not None)
