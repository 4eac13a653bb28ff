"""What reading hands to fitting: a series of values, and a log of charging sessions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from rmab_envs.core.types import Array

HOUR, DAY = 3600, 86_400
IN_UTC = "times of day are in UTC; timezone= (--timezone) names the local clock"
MAY_DIFFER = "times are joined as written, and the two clocks may differ; timezone= (--timezone) names the local clock"


def as_times(seconds: Array | float) -> Array:
    """Seconds since 1970 as datetime64."""
    return np.asarray(seconds).astype(np.int64).astype("datetime64[s]")


def quantity(count: float, noun: str) -> str:
    """A count with its noun, such as "1 gap" or "1,200 gaps"."""
    return f"{count:,.0f} {noun}" if count == 1 else f"{count:,.0f} {noun}s"


def _arrays(record: Any, which: Array) -> dict[str, Any]:
    return {name: part[which] for name, part in vars(record).items() if isinstance(part, np.ndarray)}


class Gap(NamedTuple):
    """A stretch of a series without values."""

    start: np.datetime64  # on the local clock
    hours: float


@dataclass(frozen=True)
class Series:
    """A time series, as `read_series` returns it. Missing values are left out, and nothing is filled in.

    One series can be subtracted from another, as in `supply - load`.

    Args:
        values: The values, in order of time. Every other array has one entry for each of them.
        times: The time stamps as datetime64: in UTC if the file gives offsets, and otherwise as written.
        step_minutes: The usual time from one value to the next.
        n_missing: How many times of the file have no value.
        local: When each value's interval begins, as datetime64 on the local clock, if the file tells that clock.
        elapsed: The same moments in seconds, on an axis that does not jump when the clocks change.
        seconds: How long each value holds.
        skipped: How many rows were not read, by reason.
        notes: What had to be guessed, in sentences.
        source: The file, the columns and the rows that were read.
        utc: When each interval begins, in seconds since 1970. It is `None` unless offsets or a time zone tell that.
        in_utc: Whether `local` is in UTC, because no local clock is known.
    """

    values: Array
    times: Array
    step_minutes: float
    n_missing: int
    local: Array
    elapsed: Array
    seconds: Array
    skipped: dict[str, int]
    notes: list[str]
    source: dict[str, Any]
    utc: Array | None = None
    in_utc: bool = False

    @property
    def gaps(self) -> list[Gap]:
        """The stretches without a value, each with its local `start` and its length in `hours`."""
        lengths = np.diff(self.elapsed) - self.seconds[:-1]
        ends = self.local + self.seconds.astype("timedelta64[s]")
        return [Gap(ends[i], float(lengths[i]) / 3600) for i in np.flatnonzero(lengths >= 1)]

    def rows(self, which: Array) -> Self:
        """The series with only the values that a mask or an array of indices selects."""
        return replace(self, **_arrays(self, which))

    def __sub__(self, other: "Series") -> Self:
        """The difference at the times that both have, such as supply less load.

        Those are instants if both series tell them. Otherwise they are local times, and a note says so.
        """
        if self.step_minutes != other.step_minutes:
            raise ValueError(f"the series have steps of {self.step_minutes:g} and {other.step_minutes:g} minutes")

        by_instant = self.utc is not None and other.utc is not None

        def keys(series: Series) -> Array:
            if by_instant and series.utc is not None:
                return series.utc
            second = pd.Series(series.local).duplicated().to_numpy()  # the two rows of a repeated hour must differ
            return series.local + second.astype("timedelta64[s]")

        _, ours, theirs = np.intersect1d(keys(self), keys(other), return_indices=True)
        if len(ours) < 2:
            raise ValueError("the series have no times in common")
        ours, theirs = np.sort(ours), theirs[np.argsort(ours)]
        alone = {"times that only one of the two series has": len(self.values) + len(other.values) - 2 * len(ours)}
        result = self.rows(ours)
        if by_instant and self.in_utc:
            result = replace(result, local=other.local[theirs], in_utc=other.in_utc)
        notes = [note for note in self.notes + other.notes if note != IN_UTC or result.in_utc]
        if not by_instant:
            notes.append(f"the offset from UTC is not known for both series, so {MAY_DIFFER}")
        return replace(
            result,
            values=self.values[ours] - other.values[theirs],
            skipped=counted(self.skipped | alone),
            notes=notes,
            source={**self.source, "minus": other.source},
        )


def counted(reasons: Mapping[str, Any]) -> dict[str, int]:
    """The reasons whose count is not zero."""
    return {reason: int(count) for reason, count in reasons.items() if count}


@dataclass(frozen=True)
class ChargingLog:
    """The valid sessions of a charging site, in order of arrival, as `read_charging_log` returns them.

    A session is valid if it has both of its times, and its stay and its energy are positive.

    Args:
        arrivals: When each session began, as datetime64 on the local clock, if the file tells that clock.
        stay_hours: How long each car stayed.
        energy_kwh: The energy that each session delivered.
        n_chargers: How many chargers the log names, or `None` if it has no column for them.
        skipped: How many sessions were not valid, by reason.
        notes: What had to be guessed, and what is not plausible, in sentences.
        source: The file and the columns that were read.
        chargers: Each session's charger, numbered from 0 in order of first use, or -1 where the log does not say.
        utc: Each arrival in seconds since 1970. It is `None` unless offsets or a time zone tell that.
        in_utc: Whether `arrivals` are in UTC, because no local clock is known.
    """

    arrivals: Array
    stay_hours: Array
    energy_kwh: Array
    n_chargers: int | None
    skipped: dict[str, int]
    notes: list[str]
    source: dict[str, Any]
    chargers: Array | None = None
    utc: Array | None = None
    in_utc: bool = False

    def rows(self, which: Array) -> Self:
        """Select some of the sessions.

        Args:
            which: A boolean mask over the sessions, or their indices.

        Returns:
            A log of those sessions. Its `n_chargers` counts only the chargers that they use.
        """
        kept = _arrays(self, which)
        return replace(self, **kept, n_chargers=len({*kept.get("chargers", ())} - {-1}) or None)

    @property
    def n_skipped(self) -> int:
        return sum(self.skipped.values())
