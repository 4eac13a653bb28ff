"""Builds the replays of a forecast. It turns a log's sessions into its windows' jobs, and counts what does not fit."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from rmab_envs.core.types import Array
from rmab_envs.data.fitting.calendar import Calendar
from rmab_envs.data.fitting.jobs import Jobs, leads
from rmab_envs.data.records import DAY, HOUR, ChargingLog, as_times, quantity
from rmab_envs.scenario_file import Scenario

_RULES = {
    "outside": "left out, for lying in no window",
    "crossing": "cut at the edge of a window, keeping the larger part of the stay",
    "scaled": "cut down to the longest lead and the most work of the earlier days",
    "short": "given less work, as a charger could not deliver that energy in that stay",
    "moved": "moved to a free charger, for overlapping with another session",
    "turned": "left out, as no charger was free",
}
_NOTABLE_LOSS = 5e-4  # of the energy: a smaller share would be printed as 0.0%


class _WindowJobs(NamedTuple):
    jobs: list[list[list[int]]]  # by window: rows [charger, step, lead, work]
    summary: list[str]


def _placed(log: ChargingLog, calendar: Calendar, side: Array) -> tuple[Array, Array, Array]:
    """Each session's window, and its first step and its lead there, which is 0 or less if it lies in none."""
    came, stay = calendar.clock.arrivals(log), leads(log, calendar.stage_hours)
    following = np.searchsorted(calendar.clock.elapsed(calendar.starts[side]), came, side="right")
    windows = (following - np.array([[1], [0]])).clip(0, side.sum() - 1)
    first = np.floor((came - calendar.begins[side][windows]) / (calendar.stage_hours * HOUR) + 1e-9)
    lead = np.minimum(first + stay, calendar.stages) - first.clip(0)
    best = (lead.argmax(axis=0), np.arange(len(came)))
    return windows[best], first.clip(0)[best].astype(int), lead[best].astype(int)


def _assign_chargers(window: Array, stage: Array, lead: Array, own: Array, chargers: int) -> Array:
    """Each job's charger: its own if that is free, else the last free one, or -1. Jobs come in order of time."""
    assigned, free_from = np.full(len(own), -1), np.zeros(chargers, int)
    clock = window * (stage + lead).max(initial=0) + stage
    for i in range(len(own)):
        free = (
            [own[i]]
            if 0 <= own[i] < chargers and free_from[own[i]] <= clock[i]
            else np.flatnonzero(free_from <= clock[i])
        )
        if len(free):
            assigned[i], free_from[free[-1]] = free[-1], clock[i] + lead[i]
    return assigned


def _replayed(log: ChargingLog, calendar: Calendar, side: Array, forecast: Jobs) -> _WindowJobs:
    """The jobs of the windows that `side` marks. Work is rounded so that its running sum keeps that of the energy."""
    window, stage, room = _placed(log, calendar, side)
    order = np.lexsort((stage, window))
    order = order[room[order] > 0]
    window, stage, room = window[order], stage[order], room[order]
    inside = log.rows(order)
    max_lead, max_work, _ = np.max(forecast.table, axis=0).astype(int)
    lead = np.minimum(room, max_lead)
    need = inside.energy_kwh / forecast.unit_kwh
    own = np.full(len(order), -1) if inside.chargers is None else inside.chargers
    assigned = _assign_chargers(window, stage, lead, own, forecast.n_chargers)
    able = np.minimum(need, lead)
    asked = np.where(assigned >= 0, np.minimum(able, max_work), 0)
    work = np.minimum(np.diff(np.floor(asked.cumsum() + 0.5), prepend=0), np.minimum(lead, max_work)).astype(int)
    counts = {
        "outside": len(log.arrivals) - len(order),
        "crossing": (room < leads(inside, calendar.stage_hours)).sum(),
        "scaled": ((room > max_lead) | (able > max_work)).sum(),
        "short": (need > lead).sum(),
        "moved": ((assigned != own) & (own >= 0) & (assigned >= 0)).sum(),
        "turned": (assigned < 0).sum(),
    }
    lost = Counter(
        outside=log.energy_kwh.sum() / forecast.unit_kwh - need.sum(),
        short=(need - able).sum(),
        scaled=(able - max_work).clip(0).sum(),
        turned=np.minimum(able, max_work)[assigned < 0].sum(),
    )
    total, kept = log.energy_kwh.sum(), work.sum() * forecast.unit_kwh
    summary = [f"the windows ask for {kept:,.0f} kWh, and the log has {total:,.0f} ({kept / (total or 1) - 1:+.1%})"]
    for rule, count in counts.items():
        share = lost[rule] * forecast.unit_kwh / (total or 1)
        loss = f": {share:.1%} of the energy is lost" if share >= _NOTABLE_LOSS else ""
        if count:
            summary.append(f"{quantity(count, 'session')} {_RULES[rule]}{loss}")
    rows = np.column_stack([assigned, stage, lead, work])[assigned >= 0]
    cuts = np.searchsorted(window[assigned >= 0], np.arange(1, side.sum()))
    return _WindowJobs([part.tolist() for part in np.split(rows, cuts)], summary)


def replays(
    forecast: Scenario,
    calendar: Calendar,
    by_window: dict[str, Array],
    log: ChargingLog | None,
    jobs: Jobs | None,
    summary: list[str],
) -> list[Scenario]:
    """The replays of the earlier and of the later windows. Lines that describe them are added to `summary`."""
    hour = calendar.split % DAY / HOUR
    found = []
    forecast.source["replay"] = {"test_share": calendar.share, "stage_hours": calendar.stage_hours, "start_hour": hour}
    for side, later in (("Earlier", False), ("Later", True)):
        own = calendar.later == later
        parts = {"name": np.array(calendar.names), **by_window}
        columns = {key: part[own].tolist() for key, part in parts.items()}
        first, *_, last = columns["name"]
        length = quantity(calendar.stages, "step")
        summary.append(f"{side} windows: {own.sum():,}, from {first} to {last}. Each has {length} from hour {hour:g}")
        changing = own & calendar.changing
        for name, begin in zip(parts["name"][changing], calendar.clock.local(calendar.begins[changing]), strict=True):
            summary.append(f"  the clocks change in the window of {name}: its steps run evenly from {as_times(begin)}")
        if log is not None and jobs is not None:
            sessions = log.rows((log.arrivals.astype(float) >= calendar.split) == later)
            columns["jobs"], lines = _replayed(sessions, calendar, own, jobs)
            summary += [f"  {line}" for line in lines]
        if past := int(np.sum(np.abs(columns.get("cost", 0)) > forecast.kwargs.get("cost_scale", 1))):
            summary.append(
                f"  {quantity(past, 'cost')} beyond the earlier range: clipped in the observation, but paid in full"
            )
        windows = [dict(zip(columns, window, strict=True)) for window in zip(*columns.values(), strict=True)]
        found.append(Scenario(forecast.env, {**forecast.kwargs, "replay": windows}, forecast.source))
    return found
