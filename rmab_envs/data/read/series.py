"""Reads a time series, such as prices or load, from a file as its publisher or a spreadsheet wrote it."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.data.read import clocks, layouts, numbers, reshape, timeline
from rmab_envs.data.read.layouts import Source, read_table
from rmab_envs.data.read.periods import holds_hours
from rmab_envs.data.read.spelling import plain_name, words
from rmab_envs.data.read.stamps import DateOrder, DateReader, Stamps
from rmab_envs.data.read.table import OTHER_LAYOUTS, Table, called, listed
from rmab_envs.data.records import DAY, IN_UTC, Series, as_times, counted

_SENTINELS = (-999, -9999, -99999)
_NO_VALUE = {"id", "index", "unnamed", "version", "revision", "sequence"}


def _chosen_rows(table: Table, value: str | None) -> Table:
    """Where the periods stood across, `value` may name a row."""
    if table.stacked is None or value is None or called(value, table.columns):
        return table
    labels = {c: list(table.distinct(c)[0]) for c in table.columns[:200] if not numbers.is_numeric(table, c)}
    for column, cells in labels.items():
        if found := called(value, cells):
            return table.where({column: table.choose(f"the row {value!r}", found, "its exact spelling")})
    fewest = [cell for cells in labels.values() if len(cells) <= 40 for cell in cells if not cell[:1].isdigit()]
    raise ValueError(f"{table.name}: {checks.unknown('row or column', value, [table.stacked, *fewest])}")


def _value_column(table: Table, value: str | None, times: Sequence[str]) -> str:
    if value is not None and (table.stacked is None or called(value, table.columns)):
        return table.find(value)
    found = [column for column in table.columns if column not in times and numbers.is_numeric(table, column)]
    found = [column for column in found if not _NO_VALUE & set(words(column))] or found
    found = [column for column in found if "column" not in words(column)] or found
    varying = [column for column in found if len(set(table.sample(column))) > 1]
    return table.stacked or table.choose("the values", varying or found, "value= (--column)")


def _time_columns(table: Table, value: str | None, time: list[str], total: bool) -> tuple[list[str], list[str]]:
    """The columns that were named or guessed for the time, and all that may hold one."""
    reader = DateReader(table, None, next(iter(called(value or "", table.columns)), None) if value else None)
    if not (time or total) and (found := timeline.unnamed_periods(reader)):
        dates = [date for date in reader.dated if not reader.has_clock(date)]
        time = [table.choose("the date", dates, "time= (--time)"), found[0]]
        table.guessed(f"took {found[0]!r} for the number of the period in its day", "time")
    hours = [column for column in table.columns[:200] if holds_hours(table, column)]
    return time, [*time, *hours, *(column for option in timeline.candidates(reader) for column in option)]


def _labels(table: Table, axis: Array, ignored: Sequence[str]) -> list[str]:
    """The columns that tell apart the rows of one time, with words before numbers."""
    times = pd.factorize(axis)[0].astype(np.int64)
    most, found = np.bincount(times).max(), []
    for column in table.columns[:200]:
        cells, codes = table.distinct(column)
        splits = len(pd.unique(times * len(cells) + codes)) > 1.2 * (times.max() + 1)
        if column not in ignored and splits and (len(cells) <= most or not numbers.is_numeric(table, column)):
            found.append(column)
    return sorted(found, key=lambda column: (numbers.is_numeric(table, column), len(column)))


def _several_rows(table: Table, axis: Array, wall: Array, ignored: Sequence[str]) -> ValueError:
    row = int(np.argmax(pd.Series(axis).duplicated()))
    choices, seen, labels = [], set(), _labels(table, axis, ignored)
    for column in labels:
        cells, codes = table.distinct(column)
        if codes.tobytes() not in seen:  # one of several names for the same thing is enough
            seen.add(codes.tobytes())
            choices.append(f"{column} ({listed(cells)})")
    lines = table.cells.index[axis == axis[row]]
    problem = f"{table.name} has {len(lines)} rows for {as_times(wall[row])}, from line {lines[0]}"
    counting = [c for c in labels if {"1", "2", "3"} <= set(table.distinct(c)[0])]
    if counting and not (wall % DAY).any():
        problem += f". If {counting[0]!r} numbers the day's periods, give the date and it as time= (--time, twice)"
    advice = f"They differ in {'; '.join(choices[:4])}. Keep one with where= (--where NAME=VALUE)" if choices else ""
    return ValueError(f"{problem}. {advice or 'Remove the wrong one'}, or add them up with total=True (--sum)")


def _second_of_two(table: Table, stamps: Stamps, repeated: Array, labels: list[str]) -> Array:
    """Which rows of a repeated hour come after the clocks went back: as marked, else in the file's order."""
    rows = np.flatnonzero(repeated)
    marked = stamps.fold[rows].astype(int)
    for column in table.columns[:200]:
        if re.search("repeat|dst", plain_name(column)):
            marked += table.cells[column].iloc[rows].astype(str).str.lower().isin(["y", "yes", "true"]).to_numpy()
    steps = np.sign(np.diff(stamps.mark))
    order = rows * (-1 if steps.sum() < 0 else 1)
    if len(rows) and not marked.any() and abs(steps.sum()) < 0.5 * np.abs(steps).sum():
        table.notes.append("the rows are unsorted, so the two of a repeated hour are kept in the file's order")
    frame = pd.DataFrame({"marked": marked, "order": order}).sort_values(["marked", "order"])
    groups = [stamps.mark[rows][frame.index], *(table.distinct(label)[1][rows][frame.index] for label in labels)]
    second = np.zeros(len(repeated), bool)
    second[rows[frame.index]] = frame.groupby(groups).cumcount().to_numpy() % 2 == 1
    return second


def _in_repeated_hour(wall: Array, zone: str | None) -> Array:
    distinct, which, counts = np.unique(wall, return_inverse=True, return_counts=True)
    return clocks.repeated_hours(distinct, counts, zone)[which]


class _TimeColumns(NamedTuple):
    """The stamps that were chosen, and the same moments with an offset from UTC and on the local clock, if known."""

    written: Stamps
    absolute: Stamps | None
    local: Stamps

    @classmethod
    def of(cls, stamps: Stamps, twins: list[Stamps]) -> "_TimeColumns":
        twins = [twin for twin in twins if np.isfinite(twin.wall[np.isfinite(stamps.wall)]).all()]
        local = next((twin for twin in twins if stamps.is_utc and not twin.is_utc), stamps)
        return cls(stamps, next((each for each in (stamps, *twins) if each.offset is not None), None), local)

    def rows(self, which: Array) -> "_TimeColumns":
        return _TimeColumns(
            self.written.rows(which), self.absolute and self.absolute.rows(which), self.local.rows(which)
        )


def _axis(table: Table, times: _TimeColumns, zone: str | None, total: bool, ignored: Sequence[str]) -> Array:
    """Each row's time on an axis that never goes back."""
    if times.absolute is not None:
        return times.absolute.mark - times.absolute.offset
    wall = times.written.mark
    repeated = _in_repeated_hour(wall, zone)
    labels = _labels(table, wall, ignored) if total and repeated.any() else []
    return clocks.unfolded(wall, repeated, _second_of_two(table, times.written, repeated, labels))


def _intervals(table: Table, times: _TimeColumns, axis: Array, seconds: Array, zone: str | None) -> tuple[Array, Array]:
    """When each interval begins: on an axis without clock changes, and on the local clock."""
    lag = seconds * times.written.ends
    elapsed, local = axis - lag, times.local.mark - lag
    if times.absolute is not None and zone is not None:
        return elapsed, clocks.in_zone(elapsed, zone)
    if times.absolute is None:
        elapsed = clocks.without_skipped_hours(elapsed, local, seconds, zone)
    elif times.local.is_utc:
        table.notes.append(IN_UTC)
    if times.written.ends:  # across a clock change too, an interval begins where the last one ended
        local[1:] = np.where(np.diff(elapsed) == seconds[:-1], times.local.mark[:-1], local[1:])
    return elapsed, local


def _instants(table: Table, local: Array, zone: str | None) -> Array | None:
    """When intervals without offsets begin in UTC, if they are on the clock of a named zone."""
    if zone is None:
        return None
    utc = clocks.to_utc(local, zone, second=pd.Series(local).duplicated().to_numpy())
    if (skipped := clocks.in_zone(utc, zone) != local).any():
        table.notes.append(
            f"the clocks of {zone} skip {as_times(local[skipped])[0]}, so the stamps are kept as written"
        )
        return None
    table.notes.append(f"the stamps have no offset from UTC, so they are read on the clock of {zone}")
    return utc


def read_series(
    path: Source | Sequence[Source],
    value: str | None = None,
    time: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    *,
    total: bool = False,
    timezone: str | None = None,
    date_order: DateOrder | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    part: str | None = None,
    stamps: Literal["start", "end"] | None = None,
    day: str | None = None,
) -> Series:
    """Read one time series, such as prices or load.

    What you leave out is guessed, and `Series.notes` states each guess. If two readings remain, an error names both.

    Numbered periods, and ranges such as `24-25`, count the time since midnight, so a day may have 23 or 25 hours of
    them. An hour 25 that comes in the night, as CAISO's does, is the repeated hour. The length of the periods follows
    from how many each day has, and may change within a file.

    Without offsets or a `timezone`, an hour that is repeated or skipped is read as a clock change if the clocks change
    at that time in one of `read.clocks.USUAL_ZONES`. That list has one zone for each common rule of daylight saving.

    Args:
        path: A text, xlsx, JSON or Parquet file, which may be gzipped or zipped; a folder; a pattern; a pandas
            DataFrame or Series; or a list of these. The limits are 1 GiB unpacked, and 2e8 cells.
        value: The column of values. In a table with a column for each hour, it may name a row.
        time: The column of times. It may also be a list: a date, or a year, month and day, and then an hour or period.
        where: Keeps only the rows that have these values in these columns.
        total: Whether to add up the rows of each time. Otherwise several rows of one time are refused.
        timezone: The local clock, such as `"Europe/Berlin"`. Times with offsets are converted to it, and the others are
            taken to be on it.
        date_order: How to read a date such as 03/04. `"exchanged"` says that the publisher swapped day and month up to
            the 12th, and `"as-written"` that they did not.
        decimal: The decimal mark.
        encoding: The encoding of a text file.
        part: The sheet of a workbook, or the member of an archive.
        stamps: Which end of its interval a time marks. By default it is the start, unless the name of its column or of
            a sibling says otherwise, as AEMO's `SETTLEMENTDATE` does. Times that run from just after a midnight to a
            midnight are ends too, unless they begin at a midnight in UTC or in a sibling column.
        day: The date of a table that has none. By default it is taken from the title, or else from the file's name.

    Returns:
        The series.

    Raises:
        ValueError: If the input cannot be read, or is ambiguous. The message says which argument settles that.

    Example:
        >>> prices = read_series("caiso.csv", value="MW", where={"NODE": "NP15SLAK_5_N001", "LMP_TYPE": "LMP"})
    """
    if not isinstance(where := where or {}, Mapping):
        raise checks.refuse("where", where, "a mapping from columns to values")
    ends = None if stamps is None else checks.choice("stamps", stamps, ("start", "end")) == "end"
    given = layouts.sources(path)
    named = [time] if isinstance(time, str) else list(time or ())
    wanted = [str(name) for name in (value, *named, *where) if name]
    whole = read_table(given, wanted, encoding, part, partial(reshape.long_series, wanted=wanted, day=day))
    table, named = reshape.with_dates(_chosen_rows(whole.where(where), value), named)
    named, ignored = _time_columns(table, value, named, total)
    if not ignored:
        table.choose("the time", [], "time= (--time)")
    column = _value_column(table, value, ignored)
    reader = DateReader(table, date_order, column, timezone)
    times = _TimeColumns.of(*timeline.find_times(reader, named or None, ends))
    if reader.mends_exchange(times.written):
        times = _TimeColumns.of(*timeline.find_times(reader, named or None, ends))
    table.notes.extend(times.written.notes)
    if timezone is None:
        table.notes.extend(times.local.notes)

    timed = np.isfinite(times.written.wall)
    if not timed.any():
        raise ValueError(f"{table.name}: {listed(times.written.columns)} holds no times. {OTHER_LAYOUTS}")
    copies = table.cells.duplicated([c for c in table.columns if total or c != layouts.PART]).to_numpy() & timed
    if times.absolute is None:  # both rows of a repeated hour may have the same value
        copies[timed] &= ~_in_repeated_hour(times.written.mark[timed], timezone)
    skipped = counted({"lines without a time": (~timed).sum(), "exact copies of another row": copies.sum()})
    rows = np.flatnonzero(timed & ~copies)
    table, times = table.rows(rows), times.rows(rows)
    ignored = [column, *reader.dated]
    values = numbers.read_numbers(table, column, numbers.decimal_mark(whole, column, decimal))

    axis = _axis(table, times, timezone, total, ignored)
    distinct, firsts, which, counts = np.unique(axis, return_index=True, return_inverse=True, return_counts=True)
    present = np.bincount(which, ~np.isnan(values))  # an empty row may stand for the hour that the clocks skip
    if not total and present.max() > 1:
        raise _several_rows(table, axis, times.written.wall, ignored)
    known = present >= (np.median(counts) if total else 1)  # no partial sums
    if known.sum() < 2:
        raise ValueError(f"{table.name}: {column!r} has {known.sum()} values at distinct times, and a series needs two")
    values = np.bincount(which, np.nan_to_num(values))[known]
    if suspects := int(np.isin(values, _SENTINELS).sum()):
        table.notes.append(f"kept {suspects} values such as -999, which some publishers write for a missing one")

    step = timeline.usual_step(distinct)
    times = times.rows(firsts[known])
    seconds = timeline.durations(np.diff(distinct), step, times.written.ends)[known]
    elapsed, local = _intervals(table, times, distinct[known], seconds, timezone)
    utc = _instants(table, local, timezone) if times.absolute is None else elapsed
    source = {
        "file": layouts.title(given),
        "column": (table.stacked and value) or column,
        "time": list(times.written.columns),
        "where": checks.plain(dict(where)),
        "total": total,
    }
    return Series(
        values=values,
        times=as_times(times.written.wall - (0 if times.written.offset is None else times.written.offset)),
        step_minutes=step / 60,
        n_missing=int((~known).sum()),
        local=as_times(local),
        elapsed=elapsed,
        seconds=np.minimum(seconds, np.append(np.diff(elapsed), np.inf)),
        skipped=skipped,
        notes=list(dict.fromkeys(table.notes)),
        source={key: item for key, item in source.items() if item},
        utc=utc,
        in_utc=timezone is None and times.local.is_utc,
    )
