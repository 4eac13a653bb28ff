"""Reads a charging site's log of sessions."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from rmab_envs.core.types import Array
from rmab_envs.data.read import layouts, numbers, reshape
from rmab_envs.data.read.clocks import in_zone, to_utc
from rmab_envs.data.read.energy import energy_columns, read_kwh
from rmab_envs.data.read.layouts import Source, read_table
from rmab_envs.data.read.spelling import plain_name
from rmab_envs.data.read.stamps import DateOrder, DateReader
from rmab_envs.data.read.stays import Stays, read_stays
from rmab_envs.data.read.table import Table
from rmab_envs.data.records import DAY, HOUR, IN_UTC, ChargingLog, as_times, counted

_CHARGERS = [  # a connector is often numbered within its charger, so it comes last
    re.compile(
        rf"(id|no|ev)?({kinds})(id|name|no|nr|num|number|nummer|code|ref|reference|serial|serialnumber|identity|pk)?"
    )
    for kinds in (
        "(charg(e|ing))?(station|point|box|unit|post|pile)|charger|evse|space|cp|lade(punkt|saule|station)|borne|pdc",
        "connector|socket|outlet|port|plug",
    )
]
_SUMMARY = re.compile(r"(grand |sub)?total|sum|average|mean|gesamt", re.IGNORECASE)


def _sessions(table: Table, stays: Stays, energy: str) -> Array:
    """Which rows are sessions, valid or not, and not units, repeated headers, totals or trailers."""
    timed, dated = np.isfinite(stays.came.wall), table.filled(stays.came.columns[0])
    for row in np.flatnonzero(~timed):
        cells = table.cells.iloc[row]
        filled = numbers.is_number(cells[energy]) or (not dated[row] and (cells != "").sum() > 2)
        timed[row] = filled and not any(_SUMMARY.match(cell) for cell in cells)
    return timed


def _one_value(table: Table, name: str) -> str | None:
    cells = {cell for column in table.columns if plain_name(column) == name for cell in table.sample(column)}
    return cells.pop() if len(cells) == 1 else None


def _chargers(table: Table, charger: str | None) -> Array | None:
    """Each session's charger, numbered from 0, or -1. Of several columns, the most complete and then finest counts."""
    names = ([c for c in table.columns[:200] if kind.fullmatch(plain_name(c))] for kind in _CHARGERS)
    found = [table.find(charger)] if charger else next(filter(None, names), [])
    if not (found := [column for column in found if table.filled(column).any()]):
        return None
    column = max(found, key=lambda column: (table.filled(column).mean().round(2), len(table.distinct(column)[0])))
    if charger is None:
        table.guessed(f"took {column!r} to name the chargers", "charger", "charger-column")
    return pd.factorize(np.where(table.filled(column), table.distinct(column)[1], np.nan))[0]


def _doubts(table: Table, came: Array, stay: Array, kwh: Array) -> list[str]:
    """What is not plausible in the valid sessions. They are kept, as only the log's owner can tell."""
    spread = max(np.ptp(np.quantile(came, [0.1, 0.9])), 365 * DAY)
    doubts = {
        "last more than 20 days": stay > 20 * DAY,
        "would need more than 400 kW": kwh > 400 * (stay + 60) / HOUR,
        "took more than 600 kWh": kwh > 600,
        "begin years away from the others": np.abs(came - np.median(came)) > 3 * spread,
        "are exact copies of another": table.cells.duplicated().to_numpy(),
    }
    notes = [
        f"doubtful, but kept: {n:,} sessions {what}"
        for what, n in counted({k: v.sum() for k, v in doubts.items()}).items()
    ]
    if not (came % DAY).any():
        notes.append("doubtful: every session begins at midnight, so a column of times may have been missed")
    return notes


def read_charging_log(
    path: Source | Sequence[Source],
    arrival: str | Sequence[str] | None = None,
    departure: str | Sequence[str] | None = None,
    energy: str | Sequence[str] | None = None,
    *,
    where: Mapping[str, Any] | None = None,
    timezone: str | None = None,
    date_order: DateOrder | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    part: str | None = None,
    duration: str | None = None,
    duration_unit: Literal["days", "hours", "minutes", "seconds"] | None = None,
    energy_unit: Literal["Wh", "kWh", "MWh"] | None = None,
    charger: str | None = None,
) -> ChargingLog:
    """Read the sessions of a charging site.

    What you leave out is guessed, and `ChargingLog.notes` states each guess. Only times, energy and a number for each
    charger are kept: nothing that names a person or a vehicle. A null date, such as `0000-00-00`, is a missing time.
    Sessions that are not plausible, such as stays of weeks, are kept, and counted in the notes.

    Args:
        path: Anything that `read_series` takes.
        arrival: The column of arrivals, or a column of dates and one of times.
        departure: The column of departures, likewise.
        energy: The column of energy, or the columns of a meter's first and last readings.
        where: Keeps only the rows that have these values in these columns.
        timezone: The local clock, such as `"Europe/Berlin"`. Times with offsets are converted to it, and the others are
            taken to be on it.
        date_order: How to read a date such as 03/04. `"exchanged"` says that the publisher swapped day and month up to
            the 12th, and `"as-written"` that they did not.
        decimal: The decimal mark.
        encoding: The encoding of a text file.
        part: The sheet of a workbook, or the member of an archive.
        duration: The column of the stays' lengths, in place of `departure`. By default it is used if the log gives
            dates without times.
        duration_unit: The unit of that column. By default it is the one in its name, or else the only plausible one.
        energy_unit: The unit of the energy, with the same default.
        charger: The column that names the chargers.

    Returns:
        The valid sessions, with counts of the others.

    Raises:
        ValueError: If the input cannot be read, is ambiguous, or holds no valid session.
    """
    given = layouts.sources(path)
    wanted = [name for name in (arrival, departure, energy, duration, *(where or {})) if isinstance(name, str)]
    table, _ = reshape.with_dates(read_table(given, wanted, encoding, part).where(where or {}))
    stays = read_stays(DateReader(table, date_order), arrival, departure, duration, duration_unit, decimal)
    columns = energy_columns(table, energy)
    sessions = _sessions(table, stays, columns[-1])
    if not sessions.all():
        table.notes.append(f"passed over {(~sessions).sum()} lines that are not sessions")
    copies = np.zeros(len(table), bool)
    if layouts.PART in table.columns:  # downloads may overlap
        own = table.cells.drop(columns=layouts.PART)
        copies = sessions & own.duplicated().to_numpy() & ~table.cells.duplicated().to_numpy()
    rows = np.flatnonzero(sessions & ~copies)
    kwh = read_kwh(table.rows(rows), columns, energy_unit, decimal)
    stay = stays.seconds[rows]
    valid = (stay > 0) & (kwh > 0)
    skipped = counted(
        {
            "sessions with a missing time": np.isnan(stay).sum(),
            "sessions with no positive stay": (stay <= 0).sum(),
            "sessions with no positive energy": ((stay > 0) & ~valid).sum(),
            "sessions that an earlier file has too": copies.sum(),
        }
    )
    if not valid.any():
        raise ValueError(
            f"{table.name} holds no valid session: " + ", ".join(f"{n} {why}" for why, n in skipped.items())
        )
    table, came, stay, kwh = table.rows(rows[valid]), stays.came.rows(rows[valid]), stay[valid], kwh[valid]
    local = came.wall
    zone = timezone or (_one_value(table, "timezone") if came.is_utc else None)
    utc = None if came.offset is None else came.wall - came.offset
    if zone is not None and utc is not None:
        local = in_zone(utc, zone)
    elif zone is not None:
        table.notes.append(f"the times have no offset from UTC, so they are read on the clock of {zone}")
        utc = to_utc(local, zone, came.fold)
        if "departure" in stays.columns:  # the clocks may have changed during a stay
            true_stay = to_utc(local + stay, zone, came.fold) - utc
            stay = np.where(true_stay > 0, true_stay, stay)
    elif came.is_utc:
        table.notes.append(IN_UTC)
    order = np.lexsort((kwh, stay, local))
    chargers = _chargers(table.rows(order), charger)
    return ChargingLog(
        arrivals=as_times(local[order]),
        stay_hours=stay[order] / HOUR,
        energy_kwh=kwh[order],
        n_chargers=None if chargers is None else int(chargers.max()) + 1,
        skipped=skipped,
        notes=list(dict.fromkeys(table.notes)) + _doubts(table, local, stay, kwh),
        source={
            "file": layouts.title(given),
            "arrival": list(came.columns),
            **stays.columns,
            "energy": columns[0] if len(columns) == 1 else list(columns),
        },
        chargers=chargers,
        utc=None if utc is None else utc[order],
        in_utc=zone is None and came.is_utc,
    )
