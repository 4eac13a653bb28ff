"""From a charging log to a scenario's arrivals and jobs."""

from typing import NamedTuple

import numpy as np

from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.data.fitting.stages import checked_hours
from rmab_envs.data.records import DAY, HOUR, ChargingLog
from rmab_envs.deadline.arguments import MAX_LEAD

POWER_KW = 7.0
RATINGS = (POWER_KW, 11.0, 22.0, 50.0, 100.0, 150.0, 350.0)
SHORTFALL = 0.05  # the share of a log's energy that a rating may fail to deliver
_SILENCE_DAYS = 14  # a longer time without arrivals is a gap in the log, and not a quiet spell
_HEADROOM = 1.2  # the default budget, over the mean load of the busiest step of the day
_SETTLING = 20  # days, or longest stays, after which the share of free chargers repeats from day to day


class Jobs(NamedTuple):
    """The arrivals and jobs that were fitted to a log."""

    n_chargers: int
    arrival_prob: Array  # for each step of a day, from midnight
    table: list[list[float]]  # rows [lead, work, weight]
    unit_kwh: float  # what one step of service delivers
    arrivals: Array  # the log's sessions in each step of a mean day
    log_kwh: float  # the log's energy per day and charger
    busiest_share: float  # a budget with some room over the mean load of the busiest step
    n_cut: int  # stays that were cut to the longest lead
    n_capped: int  # sessions that took more energy than their lead can deliver
    days: float
    days_left_out: float

    def expected_kwh(self, arrival_prob: Array, stage_hours: float) -> float:
        """The energy that jobs ask for, per day and charger, in an episode with a true horizon."""
        lead, work, weight = np.array(self.table).T
        horizon, longest = len(arrival_prob), int(lead.max())
        by_lead = np.bincount(lead.astype(int), weight)
        units = np.cumsum(np.bincount(lead.astype(int), weight * work))
        freed = np.zeros(horizon + longest + 1)  # the chance that a car leaves, by step
        free = 1.0  # the chance that the charger is free
        total = 0.0
        for stage, prob in enumerate(arrival_prob):
            free += freed[stage]
            room = min(horizon - stage, longest)
            if fitting := by_lead[: room + 1].sum():
                freed[stage : stage + room + 1] += free * prob * by_lead[: room + 1] / fitting
                total += free * prob * units[room] / fitting
                free *= 1 - prob
        return total * self.unit_kwh * 24 / (horizon * stage_hours)


def shortfall(log: ChargingLog, power_kw: float) -> float:
    """The share of the log's energy that chargers of this power could not have delivered within the stays."""
    return float((log.energy_kwh - power_kw * log.stay_hours).clip(0).sum() / log.energy_kwh.sum())


def usual_power(log: ChargingLog) -> float:
    """The lowest usual rating that fits the log. Energy that none could deliver is a fault of the log."""
    return next(kw for kw in RATINGS if shortfall(log, kw) - shortfall(log, RATINGS[-1]) <= SHORTFALL)


def covered_days(times: Array) -> Array:
    """The days from the first time to the last, but for long silences."""
    days = np.unique(times // DAY)
    spells = np.split(days, np.flatnonzero(np.diff(days) - 1 > _SILENCE_DAYS) + 1)
    return np.concatenate([np.arange(spell[0], spell[-1] + 1) for spell in spells])


def leads(log: ChargingLog, stage_hours: float) -> Array:
    """The stays in steps, rounded up."""
    return np.ceil(log.stay_hours / stage_hours - 1e-9).clip(1)


def stages_in_a_day(stage_hours: float) -> int:
    per_day = round(24 / stage_hours)
    if abs(per_day * stage_hours - 24) > 1e-3:
        raise checks.refuse("stage_hours", stage_hours, "a whole fraction of 24, for times of day")
    return per_day


def _most_at_once(log: ChargingLog) -> int:
    came = log.arrivals.astype(float) if log.utc is None else log.utc
    gone = np.searchsorted(np.sort(came + log.stay_hours * HOUR), np.sort(came), "right")
    return int((np.arange(1, len(came) + 1) - gone).max())


def _arrival_probs(rates: Array, lead: Array) -> Array:
    """The chances, for a free charger, that give each step of the day its rate of arrivals per charger."""
    staying = 1 - np.cumsum(np.bincount(lead))[1:-1] / len(lead)  # the share still there 1, 2, ... steps later
    admitted, probs = np.zeros(len(staying)), np.zeros(len(rates))
    for stage in range(_SETTLING * max(len(rates), len(staying))):
        free = max(1 - admitted @ staying, 1e-9)
        probs[stage % len(rates)] = min(1, rates[stage % len(rates)] / free)
        admitted = np.append(probs[stage % len(rates)] * free, admitted)[: len(staying)]
    return probs


def fit_jobs(
    log: ChargingLog,
    power_kw: float | None = None,
    stage_hours: float = 1,
    chargers: int | None = None,
    max_lead: int | None = None,
) -> Jobs:
    """Fit a deadline scenario's arrivals and jobs to a charging log.

    A job's lead is its stay in time steps, rounded up. Its work is its energy in steps at full power, and is at most
    its lead. Work that is not a whole number is split between the two nearest ones, so that the mean is kept.

    Args:
        log: The sessions.
        power_kw: The power of a charger. By default it is 7 kW, or else the lowest usual rating that could have
            delivered 95% of the log's energy.
        stage_hours: The length of a time step, in hours. A day must be a whole number of steps.
        chargers: The number of chargers. By default it is the number that the log names, or the most sessions at one
            time if that is more.
        max_lead: The longest lead, in steps, to which longer stays are cut. By default it is a day.

    Returns:
        A named tuple. Its `n_chargers` is the argument `n_arms`, and its `table` is `jobs`. Its `arrival_prob` is the
        chance that a car comes to a free charger, for each step of a day from midnight. Its `unit_kwh` is the energy of
        a unit of work.
    """
    stage_hours = checked_hours(stage_hours)
    per_day = stages_in_a_day(stage_hours)
    unit = (usual_power(log) if power_kw is None else checks.positive("power_kw", power_kw)) * stage_hours
    max_lead = per_day if max_lead is None else checks.integer("max_lead", max_lead, 1, MAX_LEAD)
    chargers = max(log.n_chargers or 0, _most_at_once(log)) if chargers is None else chargers
    chargers = checks.integer("chargers", chargers, 1, checks.MAX_ARMS)

    came = log.arrivals.astype(float)
    days = len(covered_days(came))
    left_out = np.ptp(came // DAY) + 1 - days
    step_of_day = (came % DAY * per_day // DAY).astype(int)
    arrivals = np.bincount(step_of_day, minlength=per_day) / days

    stay = leads(log, stage_hours)
    lead = np.minimum(stay, max_lead).astype(int)
    need = log.energy_kwh / unit
    work = np.minimum(need, lead)
    pairs = np.column_stack([np.tile(lead, 2), np.concatenate([np.floor(work), np.ceil(work)])]).astype(int)
    kinds, which = np.unique(pairs, axis=0, return_inverse=True)
    weights = np.bincount(which.ravel(), np.concatenate([1 - work % 1, work % 1])).round(6)
    load = np.zeros(per_day)
    for later in range(lead.max()):
        load += np.bincount((step_of_day + later) % per_day, work / lead * (lead > later), per_day) / days
    return Jobs(
        n_chargers=chargers,
        arrival_prob=_arrival_probs(arrivals / chargers, lead),
        table=[[*kind, weight] for kind, weight in zip(kinds.tolist(), weights.tolist(), strict=True) if weight],
        unit_kwh=unit,
        arrivals=arrivals,
        log_kwh=float(log.energy_kwh.sum() / days / chargers),
        busiest_share=min(1.0, float(np.ceil(_HEADROOM * load.max())) / chargers),
        n_cut=int((stay > max_lead).sum()),
        n_capped=int((need > lead).sum()),
        days=float(days),
        days_left_out=float(left_out),
    )
