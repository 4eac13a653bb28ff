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
_HEADROOM = 1.2


class Jobs(NamedTuple):
    n_chargers: int
    arrival_prob: Array  # for each stage of a day, from midnight
    table: list[list[float]]  # rows [lead, work, weight]
    unit_kwh: float  # what one slot of service delivers
    arrivals: Array  # the log's sessions in each stage of a mean day
    log_kwh: float  # the log's energy per day and charger
    busiest_share: float  # a budget with some room over the mean load of the busiest stage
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
        freed, free, total = np.zeros(horizon + longest + 1), 1.0, 0.0
        for stage, prob in enumerate(arrival_prob):
            free, room = free + freed[stage], min(horizon - stage, longest)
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
    """The stays in stages, rounded up."""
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
    """The chances, for a free charger, that give each stage of the day its rate of arrivals per charger."""
    staying = 1 - np.cumsum(np.bincount(lead))[1:-1] / len(lead)  # the share still there 1, 2, ... slots later
    admitted, probs = np.zeros(len(staying)), np.zeros(len(rates))
    for stage in range(20 * max(len(rates), len(staying))):  # the days settle into a cycle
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
    """Arrivals by time of day, and a table of jobs, for chargers of `power_kw`: 7, or more if the log needs it.

    A lead is the stay in stages, rounded up, and cut to `max_lead` (a day by default). Work is the energy in
    slots at full power, split between the whole numbers on either side so that its mean is kept. `chargers`
    is by default the number that the log names, or the most sessions at once if that is more.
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
    slot = (came % DAY * per_day // DAY).astype(int)
    arrivals = np.bincount(slot, minlength=per_day) / days

    stay = leads(log, stage_hours)
    lead, need = np.minimum(stay, max_lead).astype(int), log.energy_kwh / unit
    work = np.minimum(need, lead)
    pairs = np.column_stack([np.tile(lead, 2), np.concatenate([np.floor(work), np.ceil(work)])]).astype(int)
    kinds, which = np.unique(pairs, axis=0, return_inverse=True)
    weights = np.bincount(which.ravel(), np.concatenate([1 - work % 1, work % 1])).round(6)
    load = np.zeros(per_day)
    for later in range(lead.max()):
        load += np.bincount((slot + later) % per_day, work / lead * (lead > later), per_day) / days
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
