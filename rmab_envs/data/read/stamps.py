"""Reads columns of dates and times, as whole seconds since 1970 on the clock that they were written in."""

import re
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TypeAlias, get_args

import numpy as np
import pandas as pd

from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.data.read import periods, spelling
from rmab_envs.data.read.clocks import in_zone as in_zone
from rmab_envs.data.read.periods import clock_seconds, holds_hours
from rmab_envs.data.read.spelling import (
    DATE_LIKE,
    MONTHS,
    STAMP,
    TIME_NAME,
    ZONES,
    extract,
    is_stamp,
    plain_name,
    words,
)
from rmab_envs.data.read.table import OTHER_LAYOUTS, Table
from rmab_envs.data.records import DAY, HOUR, as_times

DateOrder: TypeAlias = Literal["day-first", "month-first", "exchanged", "as-written"]
ORDERS = get_args(DateOrder)
_SERIAL = re.compile(r"\d{5,13}([.,]\d+(e0)?)?")
_AMERICAN = re.compile(r"\$|usd|lb?mp|locational|hour ?ending|\b[ecmp]pt\b|_[ecmp]pt\b")
_ENDS = re.compile(r"\b(end|ends|ending|ende|he|bis|to|until|hasta)\b|hourending|endtime|intervalend|periodend")
_BEGINS = re.compile(r"start|begin|\b(from|von|hb|desde)\b")
_LEAP = 20 * DAY  # between neighbouring days, as when a day is taken for a month


class Stamps(NamedTuple):
    """One time for each row, NaN where there is none."""

    columns: tuple[str, ...]
    wall: Array
    offset: Array | None  # seconds ahead of UTC, if the file says
    lag: Array | None  # None if a stamp begins its interval. Else it ends one of that many seconds, or 0 if unknown.
    fold: Array  # whether a row comes after the clocks went back, where the file tells
    notes: tuple[str, ...] = ()
    told: bool = False  # whether it is certain which end of its interval a stamp marks

    @property
    def is_utc(self) -> bool:
        return self.offset is not None and not np.nan_to_num(self.offset).any()

    @property
    def mark(self) -> Array:
        """When each interval begins; or when it `ends`, if its length is unknown."""
        return self.wall if self.lag is None else self.wall - self.lag

    @property
    def ends(self) -> bool:
        return self.lag is not None and not self.lag.any()

    def rows(self, which: Array) -> Self:
        arrays: Any = {name: part[which] for name, part in self._asdict().items() if isinstance(part, np.ndarray)}
        return self._replace(**arrays)


def _serial(numbers: Array) -> tuple[Array, bool]:
    """Unix seconds or milliseconds, or a spreadsheet's days since 1900; and whether they are Unix times."""
    kinds = [(numbers > 2e11) & (numbers < 5e12), (numbers > 2e8) & (numbers < 5e9), (numbers > 3e4) & (numbers < 8e4)]
    return np.select(kinds, [numbers / 1000, numbers, (numbers - 25_569) * DAY], np.nan).round(), not kinds[2].any()


def _serials(cells: pd.Series) -> tuple[Array, bool]:
    numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce").to_numpy(float)
    return _serial(np.where([bool(_SERIAL.fullmatch(cell)) for cell in cells], numbers, np.nan))


def holds_dates(table: Table, column: str) -> bool:
    cells = table.sample(column)
    if not cells:
        return False
    dated = sum(is_stamp(cell) and not cell.isdigit() for cell in cells)
    if TIME_NAME.search(plain_name(column)) or {"end", "stop", "departure"} & set(words(column)):
        dated = max(sum(map(is_stamp, cells)), np.isfinite(_serials(pd.Series(cells, dtype=object))[0]).sum())
    return bool(dated >= 0.4 * len(cells))


def _dates(parts: pd.DataFrame, day_first: bool) -> Array:
    """Midnight of each date, NaN if there is no such day."""

    def merged(*options: pd.Series) -> Array:
        values = np.full(len(parts), np.nan)
        for option in options:
            values = np.where(np.isnan(values), option.astype(float).to_numpy(), values)
        return values

    packed = parts["packed"].astype(float)
    named = (parts[name].map(lambda cell: MONTHS.get(str(cell)[:3])) for name in ("month_after", "month_before"))
    numeric_day, numeric_month = ("first", "second") if day_first else ("second", "first")
    year = merged(parts["iso_year"], packed // 10_000, parts["year"])
    year += np.select([year < 70, year < 100], [2000, 1900], 0)
    month = merged(parts["iso_month"], packed // 100 % 100, parts[numeric_month], *named)
    day = merged(parts["iso_day"], packed % 100, parts[numeric_day], parts["day_before"], parts["day_after"])
    valid = (year > 1900) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + np.where(valid, day - 1, 0).astype(np.int64)
    return np.where(valid & (dates.astype("datetime64[M]") == months), dates.astype(np.int64) * float(DAY), np.nan)


def _any_clock(cells: pd.Series, parts: pd.DataFrame) -> bool:
    return bool(np.nan_to_num(clock_seconds(parts, 24) % DAY).any() or np.nan_to_num(_serials(cells)[0] % DAY).any())


def _exchanged(wall: Array) -> Array:
    """Times with day and month exchanged, up to the 12th."""
    dates = as_times(np.nan_to_num(wall)).astype("M8[D]")
    months = dates.astype("M8[M]")
    day, month = (dates - months).astype(int), months.astype(int) % 12
    other = (months - month + day).astype("M8[D]") + month
    return wall + (day < 12) * (other - dates).astype(int) * float(DAY)


def _leaps(walls: list[Array]) -> Array:
    """How often days leap: in the file's order, in their own, and from an arrival to its departure."""
    days = pd.unique(walls[0][np.isfinite(walls[0])] // DAY) * DAY
    steps = (np.diff(days), np.diff(np.sort(days)), walls[-1] - walls[0])
    return np.array([(np.abs(step) > _LEAP).sum() for step in steps])


class DateReader:
    """Reads the time columns of one table, all in one order of day and month.

    For a series, `value` is its column, and `zone` the local clock if it is known.
    """

    def __init__(self, table: Table, date_order: str | None, value: str | None = None, zone: str | None = None) -> None:
        self.table, self.value, self.zone = table, value, zone
        self.dated = [column for column in table.columns[:200] if column != value and holds_dates(table, column)]
        self._parsed: dict[str, tuple[pd.Series, Array, pd.DataFrame]] = {}
        self._given = None if date_order is None else checks.choice("date_order", date_order, ORDERS)
        self._day_first = {"day-first": True, "month-first": False}.get(date_order or "")
        self._exchange = date_order == "exchanged"

    @cached_property
    def hours(self) -> list[str]:
        """The columns of times of day. Hours give way to a column that numbers shorter periods."""
        table = self.table
        found = [c for c in table.columns[:200] if c not in (*self.dated, self.value) and holds_hours(table, c)]
        counts = {column: len(table.distinct(column)[0]) for column in found}
        return [c for c in found if 1.5 * counts[c] > max(counts.values()) or not periods.whole_days(table, c)]

    def mends_exchange(self, *stamps: Stamps) -> bool:
        """Whether day and month were exchanged wherever they could be. If so, later readings undo that.

        That happens when software reads 10/04 month-first and 13/04 day-first, and then writes what it read.
        """
        walls = [each.wall for each in stamps]
        if self._given in ORDERS[2:] or not np.isfinite(walls[0]).any():
            return False
        written, mended = _leaps(walls), _leaps([_exchanged(wall) for wall in walls])
        days = np.unique(walls[0][np.isfinite(walls[0])] // DAY)
        proven = (pd.DatetimeIndex(as_times(days * DAY)).day > 12).any()
        plausible = len(walls[0]) >= 3 * len(days) and (proven or (len(walls) > 1 and self._given is None))
        clear = (written >= 2) & (4 * mended <= written) & [plausible, plausible, proven or self._given is None]
        if clear.any() and mended[2] <= written[2]:
            self._exchange = True
            self.table.notes.append(
                "swapped day and month back up to the 12th, as the dates leap by months if they are read as written; "
                "date_order= (--date-order) as-written overrides that"
            )
        return self._exchange

    def _parts(self, column: str) -> tuple[pd.Series, Array, pd.DataFrame]:
        if column not in self._parsed:
            cells, codes = self.table.distinct(column)
            self._parsed[column] = cells, codes, extract(cells, STAMP)
        return self._parsed[column]

    def _proven_order(self, column: str) -> bool | None:
        """Whether the day comes first, if a number above 12 shows it."""
        cells, _, parts = self._parts(column)
        first, second = (parts[name].astype(float) > 12 for name in ("first", "second"))
        if (first & ~second).any() and (second & ~first).any():
            examples = f"{cells[first & ~second].iloc[0]!r} and {cells[second & ~first].iloc[0]!r}"
            raise ValueError(f"{self.table.name}: {column!r} mixes day-first and month-first dates, as in {examples}")
        return bool(first.any()) if first.any() or second.any() else None

    def _likely_order(self, column: str) -> tuple[bool, str] | None:
        """Whether the day comes first, and why, where no number proves it."""
        table, (_, codes, parts) = self.table, self._parts(column)
        days = {
            order: np.unique(dates[np.isfinite(dates)]) for order in (True, False) for dates in [_dates(parts, order)]
        }
        gaps = {order: np.diff(dates).max(initial=0) / DAY for order, dates in days.items()}
        printed = re.sub(r"[-_.]", "", f"{Path(table.name).name} {table.preamble}")
        for order in days:
            if len(codes) >= 3 * len(days[order]) and gaps[order] <= 4 and gaps[not order] >= 27:
                return order, "the days then follow each other"
        if (parts["mark"].dropna() == ".").all():
            return True, "they are written with dots"
        titles = extract(pd.Series(spelling.DATES_IN_TEXT.findall(table.preamble), dtype=object), STAMP)
        apart = {order: np.abs(_dates(titles, order) - days[order][0]) / DAY for order in days}
        known = [order for order in days if ((apart[order] > 0) & (apart[order] <= 4)).any()]
        known = known or [order for order in days if str(as_times(days[order][0]))[:10].replace("-", "") in printed]
        if len(known) == 1:
            return known[0], "the file's name or title has that date, or one close to it"
        if len(days[False]) == 1 and _AMERICAN.search(" ".join([*table.columns, table.preamble]).lower()):
            return False, "it is one day of an American market"
        return None

    def _order(self, column: str) -> bool:
        cells, _, parts = self._parts(column)
        swappable = parts["first"].notna() & (parts["first"].astype(float) != parts["second"].astype(float))
        if self._day_first is not None or not swappable.any():
            return bool(self._day_first)
        for other in (column, *self.dated):
            if (proven := self._proven_order(other)) is not None:
                return proven
        likely = self._likely_order(column)
        if likely is None:
            raise ValueError(
                f"{self.table.name}: dates such as {cells[swappable].iloc[0]!r} in {column!r} may be day-first or "
                "month-first. Say which with date_order= (--date-order)"
            )
        self._day_first, why = likely
        self.table.guessed(f"took dates for {ORDERS[not likely[0]]}, since {why}", "date_order")
        return self._day_first

    def has_clock(self, column: str) -> bool:
        """Whether a column of dates holds times of day too, other than midnight."""
        sample = pd.Series(self.table.sample(column), dtype=object)
        if _any_clock(sample, extract(sample, STAMP)):  # which spares parsing the whole column
            return True
        cells, _, parts = self._parts(column)
        return _any_clock(cells, parts)

    def _check(self, column: str, bad: Array, codes: Array, problem: str) -> None:
        if bad[codes].any():
            raise self.table.error(column, int(np.argmax(bad[codes])), problem)

    def _offsets(self, column: str, known: Array) -> tuple[Array | None, Array]:
        """Each row's offset from UTC; or else which rows of a repeated hour are marked as the second."""
        _, codes, parts = self._parts(column)
        hours = parts["zone_hours"].astype(float) + parts["zone_minutes"].astype(float).fillna(0) / 60
        hours = (
            (hours * np.where(parts["sign"] == "-", -1, 1)).fillna(parts["zone"].map(ZONES).astype(float)).to_numpy()
        )
        # In "01:00-02:00" the second time ends an interval. No offset follows the clock like that.
        dashed = ((parts["sign"] == "-") & parts["seconds"].isna()).to_numpy()
        interval = dashed & ((hours + clock_seconds(parts, 24) / HOUR) % 24 > 22.9)
        if known.sum() > 2 and interval[known & np.isfinite(hours)].all() and np.isfinite(hours).any():
            hours = np.full(len(hours), np.nan)
        second = parts["rest"].str.contains(r"dst|\*").eq(True).to_numpy()[codes]
        if np.isnan(hours[known]).all():
            return np.zeros(len(codes)) if re.search(r"(utc|gmt)(?! ?[-+] ?0?[1-9])", column.lower()) else None, second
        if np.isnan(hours[known]).any() and parts["sign"].isna().all() and np.nanmax(hours) != 0:
            return None, (hours < np.nanmax(hours))[codes]  # only the stamps beside a change name their clock
        self._check(column, known & np.isnan(hours), codes, "has no offset from UTC, as other rows do")
        return hours[codes] * HOUR, second

    def read(self, columns: tuple[str, ...], ends: bool | None = None, order: Array | None = None) -> Stamps:
        """The stamps in one column, or in a date column and those of the time of day.

        `ends` overrides their names. `order` is each row's instant, if another column tells it.
        """
        date = columns[0]
        cells, codes, parts = self._parts(date)
        null = np.array([bool(spelling.NULL_DATE.match(cell)) for cell in cells], bool)
        wall = np.where(null, np.nan, _dates(parts, self._order(date)))
        wall = (_exchanged(wall) if self._exchange else wall) + clock_seconds(parts, 24)
        offset, fold = self._offsets(date, np.isfinite(wall))
        serials, unix = _serials(cells)
        if np.isfinite(serials).any():
            wall = np.where(np.isnan(wall), _exchanged(serials) if self._exchange else serials, wall)
            offset = np.zeros(len(codes)) if unix else offset
        meant = np.array([bool(DATE_LIKE.match(cell)) for cell in cells], bool) | parts.notna().any(axis=1).to_numpy()
        unread = meant & ~null & np.isnan(wall)
        self._check(date, unread, codes, f"is not a date or time that can be read. {OTHER_LAYOUTS}")
        name = " ".join(words(columns[:2][-1]))
        if ends is None and (_ENDS.search(name) or _BEGINS.search(name)):
            ends = bool(_ENDS.search(name))
        if len(columns) > 1:
            days, filled = wall[codes] // DAY * DAY, None if self.value is None else self.table.filled(self.value)
            times = periods.times_of_day(self.table, columns[1:], days, ends, self.zone, filled, order)
            told = ends is not None or times.lag is not None
            return Stamps(columns, days + times.clock, offset, times.lag, times.fold, times.notes, told)
        hourly = bool(re.search(r"hour ?ending|\bhe\b", name))  # as they are numbered, 02:00 may come twice
        lag = np.full(len(codes), HOUR * (hourly and not np.nan_to_num(wall % HOUR).any())) if ends else None
        intervals = parts["rest"].str.contains(r"\d").eq(True).any()
        return Stamps(columns, wall[codes], offset, lag, fold, (), ends is not None or intervals)
