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
    return np.asarray(seconds).astype(np.int64).astype("datetime64[s]")


def _arrays(record: Any, which: Array) -> dict[str, Any]:
    return {name: part[which] for name, part in vars(record).items() if isinstance(part, np.ndarray)}


class Gap(NamedTuple):
    start: np.datetime64  # on the local clock
    hours: float


@dataclass(frozen=True)
class Series:
    """Values in time order. Missing ones are left out, and nothing is filled in."""

    values: Array
    times: Array  # datetime64, as written; in UTC if the stamps carry offsets
    step_minutes: float
    n_missing: int
    local: Array  # datetime64: when each value's interval begins, on the local clock if the file tells it
    elapsed: Array  # the same in seconds, on an axis without clock changes
    seconds: Array  # how long each value holds
    skipped: dict[str, int]  # rows that were not read, by reason
    notes: list[str]  # what had to be inferred
    source: dict[str, Any]
    utc: Array | None = None  # when each interval begins, in seconds, if offsets or a time zone tell the instant
    in_utc: bool = False  # whether `local` is UTC, for want of a local clock

    @property
    def gaps(self) -> list[Gap]:
        """The stretches without a value."""
        lengths = np.diff(self.elapsed) - self.seconds[:-1]
        ends = self.local + self.seconds.astype("timedelta64[s]")
        return [Gap(ends[i], float(lengths[i]) / 3600) for i in np.flatnonzero(lengths >= 1)]

    def rows(self, which: Array) -> Self:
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
    return {reason: int(count) for reason, count in reasons.items() if count}


@dataclass(frozen=True)
class ChargingLog:
    """The valid sessions, in order of arrival: both times are there, and the stay and the energy are positive."""

    arrivals: Array  # datetime64, on the local clock if the file tells it
    stay_hours: Array
    energy_kwh: Array
    n_chargers: int | None  # how many the log names, if it has a column for them
    skipped: dict[str, int]  # sessions that are not valid, by reason
    notes: list[str]
    source: dict[str, Any]
    chargers: Array | None = None  # each session's, numbered from 0 by first use; -1 where the log does not say
    utc: Array | None = None  # each arrival in seconds, if offsets or a time zone tell the instant
    in_utc: bool = False  # whether `arrivals` are in UTC, for want of a local clock

    def rows(self, which: Array) -> Self:
        """Some of the sessions, and only the chargers that those name."""
        kept = _arrays(self, which)
        return replace(self, **kept, n_chargers=len({*kept.get("chargers", ())} - {-1}) or None)

    @property
    def n_skipped(self) -> int:
        return sum(self.skipped.values())
