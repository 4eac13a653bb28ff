"""Time zones and their clock changes. Times are seconds since 1970, in UTC or on a wall clock."""

import zoneinfo

import numpy as np
import pandas as pd

from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.data.records import DAY, HOUR, as_times

# One zone for each common rule of daylight saving. In a file that names no zone, a repeated or a skipped hour is read
# as a clock change if the clocks of any of these change at that time.
USUAL_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney", "Pacific/Auckland"),
    *("America/Mexico_City", "America/Santiago", "America/Sao_Paulo", "Asia/Jerusalem", "Africa/Cairo"),
)


def find_zone(zone: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError, TypeError):
        near = checks.nearest(zone, zoneinfo.available_timezones())
        raise ValueError(f"unknown time zone {zone!r}" + (f": did you mean {near!r}?" if near else "")) from None


def _seconds(times: pd.DatetimeIndex) -> Array:
    return times.tz_localize(None).to_numpy().astype("datetime64[s]").astype(float)


def in_zone(utc: Array, zone: str) -> Array:
    """UTC seconds on the clock of a named time zone."""
    return _seconds(pd.DatetimeIndex(as_times(utc), tz="UTC").tz_convert(find_zone(zone)))


def to_utc(wall: Array, zone: str, second: Array | bool = False) -> Array:
    """Wall times in UTC. A repeated time is its first showing, unless `second`. A skipped one is when clocks jump."""
    times, first = pd.DatetimeIndex(as_times(wall)), np.ones(len(wall), bool) ^ second
    return _seconds(times.tz_localize(find_zone(zone), first, "shift_forward").tz_convert("UTC"))


def moved(before: Array, after: Array, zone: str) -> Array:
    """How far the clocks are put forward between two wall times."""
    ahead = [in_zone(utc, zone) - utc for utc in (to_utc(before, zone), to_utc(after, zone))]
    return ahead[1] - ahead[0]


def repeated_hours(wall: Array, counts: Array, zone: str | None = None) -> Array:
    """Which of the distinct times `wall`, each on `counts` rows, lie in an hour that a clock change repeats."""
    twice = counts == 2 * np.sort(counts)[(len(counts) - 1) // 2]
    times, zones = wall[twice], (zone, *USUAL_ZONES) if zone else USUAL_ZONES
    days = pd.Series(times).groupby((times + DAY / 2) // DAY)
    near = [moved(times - HOUR, times + HOUR, each) < 0 for each in zones]
    twice[twice] = np.any(near, axis=0) & (days.transform("max") - days.transform("min") < HOUR).to_numpy()
    return twice


def unfolded(wall: Array, repeated: Array, second: Array) -> Array:
    """Wall times with an hour added after each repeated one, so that they run on."""
    firsts = pd.Series(wall[repeated]).groupby((wall[repeated] + DAY / 2) // DAY).min().to_numpy()
    return wall + HOUR * (np.searchsorted(firsts + HOUR, wall, side="right") + second)


def without_skipped_hours(axis: Array, wall: Array, seconds: Array, zone: str | None = None) -> Array:
    """A sorted axis, with each hour taken out that the clocks skipped between values that hold for `seconds`."""
    gaps = np.diff(axis) - seconds[:-1]
    jumps = (gaps > HOUR - 60) & (seconds[:-1] <= HOUR) & (gaps <= (np.inf if zone else 3 * HOUR))
    zones = [zone] if zone else USUAL_ZONES
    jumps[jumps] = np.any([moved(wall[:-1][jumps], wall[1:][jumps], each) > 0 for each in zones], axis=0)
    return axis - HOUR * np.append(0, np.cumsum(jumps))
