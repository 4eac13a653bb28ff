"""The lines in which a fit tells people what it read, and what it made of a charging log."""

import numpy as np

from rmab_envs.core.types import Array
from rmab_envs.data.fitting.jobs import POWER_KW, SHORTFALL, Jobs, shortfall, usual_power
from rmab_envs.data.fitting.stages import Window
from rmab_envs.data.records import ChargingLog, Series, quantity

_SHOWN_GAPS = 3
_NOTABLE_DIFFERENCE = 0.1  # between the jobs' energy and the log's, from which the causes are listed
_MANY_CAPPED = 0.05  # the share of the sessions from which capping their work counts as a cause


def _reading(data: Series | ChargingLog) -> list[str]:
    skipped = [f"  skipped {reason}: {count:,}" for reason, count in data.skipped.items()]
    return skipped + [f"  {note}" for note in data.notes]


def of_series(title: str, series: Series) -> list[str]:
    """What a series holds, and how it was read."""
    values = series.values
    lines = [
        f"{title}: {len(values):,} values of {series.source['column']!r} from {series.source['file']}, "
        f"one every {series.step_minutes:g} minutes, {series.n_missing:,} missing",
        f"  {series.local[0]} to {series.local[-1]}; "
        f"mean {values.mean():.6g}, from {values.min():.6g} to {values.max():.6g}",
    ]
    if gaps := sorted(series.gaps, key=lambda gap: -gap.hours):
        longest = ", ".join(f"{gap.hours:g} h from {gap.start}" for gap in gaps[:_SHOWN_GAPS])
        lines.append(f"  {quantity(len(gaps), 'gap')}, not filled in; the longest: {longest}")
    return lines + _reading(series)


def of_window(window: Window) -> str:
    """How many steps were fitted, and from which days."""
    steps = f"{quantity(len(window.means), 'step')} of {window.stage_hours:g} h"
    if window.averaged == 1:
        return f"{steps} from {window.start}"
    return f"{steps}, the mean of the {window.averaged:,} earlier windows"


def of_log(log: ChargingLog, jobs: Jobs, stage_hours: float, arrival_prob: Array) -> list[str]:
    """What a log holds, what was fitted to it, and whether an episode with these arrivals asks for as much energy."""
    sessions = len(log.energy_kwh)
    lines = [
        f"Charging log: {quantity(sessions, 'session')} from {log.source['file']}, over {quantity(jobs.days, 'day')}; "
        f"mean {log.energy_kwh.mean():.4g} kWh, median stay {np.median(log.stay_hours):.3g} h",
        *_reading(log),
    ]
    if jobs.days_left_out:
        lines.append(f"  left out {jobs.days_left_out:g} days in long gaps without a session")
    lines.append(
        f"  fitted {quantity(jobs.n_chargers, 'charger')} of {jobs.unit_kwh / stage_hours:g} kW; "
        f"each new job is drawn from {quantity(len(jobs.table), 'combination')} of stay and energy"
    )
    if jobs.n_cut:
        longest = max(row[0] for row in jobs.table)
        lines.append(f"  cut {quantity(jobs.n_cut, 'stay')} to the longest lead, {quantity(longest, 'step')}")
    if jobs.n_capped:
        lines.append(f"  {quantity(jobs.n_capped, 'session')} took more energy than a charger can deliver in that stay")
    asked = jobs.expected_kwh(arrival_prob, stage_hours)
    difference = asked / jobs.log_kwh - 1
    lines.append(
        f"  energy per day and charger: the jobs ask for {asked:.4g} kWh, the log has {jobs.log_kwh:.4g} "
        f"({difference:+.1%})"
    )
    if abs(difference) > _NOTABLE_DIFFERENCE:
        causes = {
            "work is capped at the lead, so raise --power or --max-lead": jobs.n_capped > _MANY_CAPPED * sessions,
            "the chargers are all taken at some times of day, so raise --chargers": arrival_prob.max() >= 1,
            "the window is not a whole number of days": len(arrival_prob) * stage_hours % 24 > 0,
            "an episode starts empty, and near its end only short stays are drawn": True,
        }
        lines.append(f"  they differ because {'; '.join(cause for cause, holds in causes.items() if holds)}")
    return lines


def of_power(log: ChargingLog, given: float | None) -> list[str]:
    """A line if the log needs more power than the default, or than the user gave."""
    needed = usual_power(log)
    lost = shortfall(log, given or POWER_KW)
    if given is None and needed > POWER_KW:
        return [
            f"  chose {needed:g} kW from the log, as {POWER_KW:g} kW could not have delivered {lost:.0%} of its "
            "energy; power_kw= (--power) overrides that"
        ]
    if given is not None and given < needed and lost > SHORTFALL:
        return [
            f"  {given:g} kW could not have delivered {lost:.0%} of the log's energy: it suggests --power {needed:g}"
        ]
    return []
