"""Finds when each session of a log began, and how long it lasted."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.data.read import numbers, timeline
from rmab_envs.data.read.spelling import plain_name, words
from rmab_envs.data.read.stamps import DateReader, Stamps
from rmab_envs.data.read.table import Table
from rmab_envs.data.records import DAY, HOUR

Columns = tuple[str, ...]
Names = str | Sequence[str] | None
BEGINNING = re.compile("arriv|(?<!dis)connect|plug(ged)?in|start|begin|^from|^von|checkin|ankunft|debut|inicio")
ENDING = re.compile("depart|disconnect|plug(ged)?out|unplug|end|stop|finish|leave|^to$|^bis|checkout|abfahrt|fin$")
_PRESENCE = re.compile("arriv|depart|connect|plug|park|dwell|stay|total")  # rather than when the charging ran
_PLANNED = re.compile("estimat|request|expect|plann|done|modif|idle|avail")
_LASTING = re.compile(
    "dura|dauer|duree|elapsed|length|stay|dwell|(charg(e|ing)|connected|park(ed|ing)|total|session)(time|h|min|sec)"
)
_SECONDS = {"days": DAY, "hours": HOUR, "minutes": 60, "seconds": 1}
_UNITS = {
    "days": "d|days?",
    "hours": "h|hrs?|hours?|std|stunden",
    "minutes": "m|mins?|minute[sn]?",
    "seconds": "s|secs?|seconds?|sek",
}
_ON_A_CLOCK = re.compile(r"(?:(\d+)(?: ?d(?:ays?)?,? ?|\.))?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_IN_WORDS = re.compile("p?" + "".join(rf"t?(?:(\d+(?:\.\d+)?) ?(?:{unit})[, ]*)?" for unit in _UNITS.values()))


class Stays(NamedTuple):
    came: Stamps
    seconds: Array
    columns: dict[str, list[str]]  # of the departure or the duration


def _spelt_seconds(cell: str, minutes_first: bool) -> float:
    """A duration such as 26:03:00, 1 day 2:03, 2h 15m or PT2H15M."""
    found = _ON_A_CLOCK.fullmatch(cell) or _IN_WORDS.fullmatch(cell)
    if not (found and any(found.groups())):
        return np.nan
    seconds = sum(float(part or 0) * unit for part, unit in zip(found.groups(), _SECONDS.values(), strict=True))
    return seconds / 60 if minutes_first and cell.count(":") == 1 else seconds


def _unit(table: Table, column: str, lengths: Array) -> str:
    """The unit in the column's name, or else the only one that makes the usual stay from ten minutes to a day."""
    named = [unit for unit, names in _UNITS.items() if any(re.fullmatch(names, word) for word in words(column))]
    if len(named) == 1:
        return named[0]
    usual = np.median(lengths[lengths > 0]) if (lengths > 0).any() else 1
    fitting = [unit for unit, seconds in _SECONDS.items() if 600 <= usual * seconds <= DAY and unit != "days"]
    if len(fitting) != 1:
        raise ValueError(
            f"{table.name}: {column!r} is usually {usual:g}, which may be {' or '.join(fitting or _SECONDS)}. "
            "Say which with duration_unit= (--duration-unit)"
        )
    table.guessed(f"took {column!r} to be in {fitting[0]}", "duration_unit")
    return fitting[0]


def _durations(table: Table, column: str, dated: Array, unit: str | None, decimal: str | None) -> Array:
    own, seconds = table.rows(np.flatnonzero(dated)), np.full(len(table), np.nan)
    if numbers.is_numeric(own, column):
        lengths = numbers.read_numbers(own, column, numbers.decimal_mark(table, column, decimal))
        seconds[dated] = lengths * _SECONDS[unit or _unit(table, column, lengths)]
        return seconds.round()
    cells, codes = own.distinct(column)
    minutes_first = unit == "minutes" or bool(re.search("(?<!hh)mmss", plain_name(column)))
    found = [_spelt_seconds(cell.lower().lstrip("-"), minutes_first) * (-1 if cell[:1] == "-" else 1) for cell in cells]
    seconds[dated] = np.array(found)[codes]
    if (bad := np.isnan(seconds[dated]) & own.filled(column)).any():
        raise own.error(column, int(np.argmax(bad)), "is not a duration")
    return seconds


def _lasting(reader: DateReader) -> list[str]:
    """The columns that may hold a duration. Those of the whole stay come before those of the charging."""
    table, found = reader.table, []
    others = "start|end$|fee|cost|price" + "|connectedtime" * any("disconnect" in plain_name(c) for c in table.columns)
    for column in table.columns[:200]:
        name, cells = plain_name(column), table.sample(column)
        spelt = pd.Series([_spelt_seconds(cell.lower(), False) for cell in cells], dtype=float).notna().mean() > 0.6
        named = _LASTING.search(name) and not (_PLANNED.search(name) or re.search(others, name))
        if named and column not in reader.dated and (spelt or numbers.is_numeric(table, column)):
            found.append(column)
    return [column for column in found if _PRESENCE.search(plain_name(column))] or found


def _moments(reader: DateReader, lasting: list[str]) -> dict[Columns, str]:
    """The columns that may hold a moment, with the name that says which. One date may serve several times."""
    options = [option[:1] if set(option) & set(lasting) else option for option in timeline.candidates(reader)]
    options = [option for option in options if not _PLANNED.search(plain_name(option[0]))] or options
    if len(options) != 1:
        return {option: option[0] for option in options}
    date, clocks = options[0][0], [column for column in reader.hours if column not in lasting]
    if reader.has_clock(date):
        return {(date,): date} | {(date, clock): clock for clock in clocks if ENDING.search(plain_name(clock))}
    return {(date, clock): clock for clock in clocks} or {(date,): date}


def _fitting(moments: dict[Columns, str], pattern: re.Pattern, taken: Columns | None) -> list[Columns]:
    found = [option for option, name in moments.items() if option != taken and pattern.search(plain_name(name))]
    found = [option for option in found if _PRESENCE.search(plain_name(moments[option]))] or found
    return [option for option in found if not re.search("utc|gmt", moments[option].lower())] or found


def _moment(reader: DateReader, moments: dict[Columns, str], role: str, name: Names, taken: Columns | None) -> Columns:
    table = reader.table
    if name is not None:
        columns = timeline.named_columns(table, name)
        return next((o for o in moments if o != taken and columns in (o[:1], o[1:])), columns)
    fitting = _fitting(moments, BEGINNING if role == "arrival" else ENDING, taken)
    if len(fitting) > 1:  # several ways to write the same times are one
        fitting = list({reader.read(option).wall.tobytes(): option for option in fitting}.values())
    free = [option for option in moments if option != taken]
    if not fitting and free and len(moments) <= 2:
        fitting = [option for option in free if role != "arrival" or not ENDING.search(plain_name(moments[option]))][:1]
        if fitting and len(moments) == 2:
            table.guessed(f"took {moments[fitting[0]]!r} for the {role}", role)
    flags = f"{role}= (--{role})" + ", or name a duration with duration= (--duration)" * (role == "departure")
    chosen = table.choose(f"the {role}", [moments[option] for option in fitting or free], flags)
    return next(option for option in fitting or free if moments[option] == chosen)


def _is_timed(stamps: Stamps) -> bool:
    return len(stamps.columns) > 1 or bool(np.nan_to_num(stamps.wall % DAY).any())


def read_stays(
    reader: DateReader, arrival: Names, departure: Names, duration: str | None, unit: str | None, decimal: str | None
) -> Stays:
    """From the arrival to the departure; or for its duration, where the log lacks either one's time of day."""
    table, lasting = reader.table, _lasting(reader) if duration is None else [reader.table.find(duration)]
    if departure is not None and duration is not None:
        raise ValueError("give departure= (--departure) or duration= (--duration), not both")
    if unit is not None:
        checks.choice("duration_unit", unit, _SECONDS)
    named = [name for name in (arrival, departure) if isinstance(name, str)]
    lasting = [column for column in lasting if column not in map(table.find, named)]
    moments = _moments(reader, lasting)
    came = reader.read(_moment(reader, moments, "arrival", arrival, None))
    dated_end = [option for option in moments if option[0] != came.columns[0]]
    ends = _fitting(moments, ENDING, came.columns) or (dated_end if len(dated_end) == len(moments) - 1 == 1 else [])
    has_times = _is_timed(came) and any(len(end) > 1 or reader.has_clock(end[0]) for end in ends)
    if duration is not None or (lasting and departure is None and not has_times):
        column = table.choose("the duration", lasting, "duration= (--duration)")
        if duration is None:
            table.guessed(f"took {column!r} for the length of each stay", "duration")
        if reader.mends_exchange(came, came):
            came = reader.read(came.columns)
        return Stays(came, _durations(table, column, np.isfinite(came.wall), unit, decimal), {"duration": [column]})
    table.notes.extend(["duration_unit= (--duration-unit) has no effect, as the log has departures"] * bool(unit))
    left = reader.read(_moment(reader, moments, "departure", departure, came.columns))
    if reader.mends_exchange(came, left):
        came, left = reader.read(came.columns), reader.read(left.columns)
    if not (_is_timed(came) and _is_timed(left)):
        table.guessed("took the stays from dates that have no time of day", "duration")
    if (came.offset is None) != (left.offset is None):
        raise ValueError(f"{table.name}: only one of {came.columns[0]!r} and {left.columns[0]!r} tells its time zone")
    seconds = left.wall - came.wall - (0 if came.offset is None else left.offset - came.offset)
    if left.columns[0] == came.columns[0] and (seconds < 0).any():
        table.guessed(f"took {(seconds < 0).sum():,} ends that come before their start to be a day later", "duration")
        seconds %= DAY
    return Stays(came, seconds, {"departure": list(left.columns)})
