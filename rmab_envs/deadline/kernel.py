"""Steps a batch of charging sites.

The passes run over the chargers of many rows as one vector, since a row of ten is too short for SIMD.
"""

from typing import NamedTuple

import numpy as np

from rmab_envs.core import bitmasks, budget, streams
from rmab_envs.core.compiled import compiled, copy, flat, inlined, kernel, least
from rmab_envs.core.model import INVALID, advance, write_context
from rmab_envs.core.types import Array

STATISTICS = ("revenue", "penalty", "served", "jobs_completed", "jobs_missed", "work_missed")
_REWARD, _REVENUE, _PENALTY, _SERVED, _COMPLETED, _MISSED, _WORK_MISSED = range(7)
GUIDE_BITS = 12
_LATE = np.array([0.0, 1.0])  # looked up, or else the compiler would branch
_LONG = 24  # chargers in a row, from which it pays to draw for all with SIMD, and list only those that get a job


class Replay(NamedTuple):
    """By window. The state then also holds each row's window, and whether its jobs are listed or drawn."""

    budgets: Array
    costs: Array
    series: Array
    starts: Array  # (windows, horizon + 2): where each stage's jobs begin
    jobs: Array  # rows [charger, stage, lead, work]


class Tables(NamedTuple):
    horizon: int
    terminates: bool
    linear: float
    square: float
    max_lead: int
    max_work: int
    budget: Array  # (horizon + 1,)
    costs: Array  # (horizon, 1) if known, else (1, levels)
    chain: Array  # running sums of each level's row, then of the first level's law; then the observed costs
    series: Array  # what the context looks ahead in
    group_of: Array  # (n_arms,)
    rates: Array | None  # (horizon + 1,): of Poisson arrivals. The chances below are in units of 2**-32.
    chances: Array  # (groups, horizon + 1): that a charger which is offered a job gets one
    fitting: Array  # (groups, max_lead + 1): of a job with each lead or less
    sums: Array  # (groups, jobs): running chances
    jobs: Array  # (groups, jobs): lead << 16 | work
    guide: Array  # (groups, 2**GUIDE_BITS): the job of all draws that begin with these bits, or -1
    replay: Replay | None


@inlined
def _admit(free: Array, count: int, n_arms: int, keys: Array, stages: Array, rates: Array | None) -> int:
    """Keep in `free` only the chargers that each row's Poisson arrivals go to, and count them."""
    if rates is None:  # a matter of type, so that other sites do not wait for the rest to compile
        return count
    kept = first = 0
    while first < count:
        row, last = free[first] // n_arms, first
        while last < count and free[last] < (row + 1) * n_arms:
            last += 1
        jobs = streams.poisson(rates[stages[row]], last - first, keys[row], stages[row])
        streams.pick(flat(free, first, last), last - first, jobs, keys[row], stages[row], streams.PLACE)
        for i in range(jobs):
            free[kept + i] = free[first + i]
        kept, first = kept + jobs, last
    return kept


@kernel
def _refill(lo: int, hi: int, scratch: tuple, keys: Array, stages: Array, state: tuple, tables: Tables) -> None:
    """Offer jobs to the free chargers of rows `lo` to `hi`. A draw's upper half brings one, the lower picks it."""
    n_arms, keys, stages = state[0].shape[1], flat(keys, lo, hi), flat(stages, lo, hi)
    lead, work, inverse = flat(state[0], lo, hi), flat(state[1], lo, hi), bitmasks.inverse(n_arms)
    offered, places, alike = flat(scratch[0], 0, len(lead), np.uint8(0)), scratch[1], len(tables.guide) == 1
    for i in range(len(lead)):
        offered[i] = lead[i] == 0
    for row in range(hi - lo if alike & (n_arms >= _LONG) else 0):
        key, stage, own = keys[row], np.uintp(stages[row]), flat(offered, row * n_arms, len(lead))
        chance = np.int64(tables.chances[0, stage])
        for i in range(n_arms):
            own[i] &= np.int64(streams.bits(key, stage, streams.ARM, i) >> np.uint64(32)) < chance
    count = bitmasks.places(flat(offered, 0, len(lead)), places)
    count = _admit(places, count, n_arms, keys, stages, tables.rates)
    for i in range(count):
        row = places[i] * inverse >> 32
        arm, stage = np.uintp(places[i] - row * n_arms), stages[np.uintp(row)]
        group = np.uintp(0 if alike else tables.group_of[arm])
        bits = streams.bits(keys[np.uintp(row)], np.uintp(stage), streams.ARM, np.intp(arm))
        draw, comes = bits & np.uint64(0xFFFFFFFF), bits >> np.uint64(32) < tables.chances[group, np.uintp(stage)]
        if tables.terminates:  # near the end, only the shorter jobs fit
            fitting = tables.fitting[group, np.uintp(least(tables.horizon - stage, tables.max_lead))]
            draw, comes = draw * fitting >> np.uint64(32), comes & (fitting > 0)
        job = tables.guide[group, draw >> np.uint64(32 - GUIDE_BITS)] * comes
        if job < 0:
            job = tables.jobs[group, streams.categorical(tables.sums[group], draw)]
        lead[np.uintp(places[i])], work[np.uintp(places[i])] = job >> 16, job & 0xFFFF


@inlined
def _arrive(
    lo: int, hi: int, scratch: tuple, keys: Array, stages: Array, state: tuple, tables: Tables, replay: Replay | None
) -> None:
    if replay is None:
        _refill(lo, hi, scratch, keys, stages, state, tables)
        return
    for row in range(lo, hi):
        starts = replay.starts[state[-2][row]]
        if not state[-1][row]:
            _refill(row, row + 1, scratch, keys, stages, state, tables)
            continue
        for i in range(starts[stages[row]], starts[stages[row] + 1]):
            state[0][row, replay.jobs[i, 0]], state[1][row, replay.jobs[i, 0]] = replay.jobs[i, 2], replay.jobs[i, 3]


@inlined
def _rules(lo: int, hi: int, state: tuple, tables: Tables, replay: Replay | None) -> tuple[int, Array, Array, Array]:
    """The end of the rows from `lo` that have one budget, cost and series; and those."""
    if replay is None:
        return hi, tables.budget, tables.costs, tables.series
    window = state[-2][lo]
    return lo + 1, replay.budgets[window], replay.costs[window], replay.series[window]


@kernel
def observe(lo: int, hi: int, stages: Array, scratch: tuple, state: tuple, tables: Tables, obs: Array) -> None:
    lead, work, level = state[0], state[1], state[2]
    n_arms, n_groups, n_levels = lead.shape[1], len(tables.guide), tables.chain.shape[1]
    width = 2 if n_groups == 1 else 3
    per_lead, per_work = np.float32(1 / tables.max_lead), np.float32(1 / tables.max_work)
    if n_groups == 1:
        pairs, leads, works = flat(scratch[0], 0, len(scratch[0]), per_lead), flat(lead, lo, hi), flat(work, lo, hi)
        for i in range(len(leads)):
            pairs[2 * i], pairs[2 * i + 1] = np.float32(leads[i]) * per_lead, np.float32(works[i]) * per_work
        for i in range(hi - lo):
            copy(obs[np.uintp(lo + i)], flat(pairs, 2 * n_arms * i, len(pairs)), 2 * n_arms)
    else:
        for row in range(lo, hi):
            for arm in range(n_arms):
                obs[row, 3 * arm] = np.float32(lead[row, arm]) * per_lead
                obs[row, 3 * arm + 1] = np.float32(work[row, arm]) * per_work
                obs[row, 3 * arm + 2] = tables.group_of[arm] / (n_groups - 1)
    first = lo
    while first < hi:
        last, _, _, series = _rules(first, hi, state, tables, tables.replay)
        write_context(first, last, stages, tables.horizon, series, obs, width * n_arms)
        first = last
    if n_levels > 1:
        for row in range(lo, hi):
            obs[row, -2], obs[row, -1] = tables.chain[-1, level[row]], level[row] / (n_levels - 1)


@kernel
def reset(rows: Array, keys: Array, stages: Array, scratch: tuple, state: tuple, tables: Tables, obs: Array) -> None:
    lead, work, level = state[0], state[1], state[2]
    for row in rows:
        level[row] = streams.categorical(tables.chain[-2], streams.uniform(keys[row], 0, streams.SHARED, 0))
        for arm in range(lead.shape[1]):
            lead[row, arm] = work[row, arm] = 0
        _arrive(row, row + 1, scratch, keys, stages, state, tables, tables.replay)
        observe(row, row + 1, stages, scratch, state, tables, obs)


@kernel
def _depart(lo: int, hi: int, served: Array, state: tuple, tables: Tables, stats: Array, scratch: tuple) -> None:
    """Do the work, let time pass and charge the jobs that leave."""
    lead, work, done = flat(state[0], lo, hi), flat(state[1], lo, hi), flat(served, lo, hi)
    leaving, free = flat(flat(scratch[0], 0, len(lead), done[0]), 0, len(lead)), scratch[1]
    for i in range(len(lead)):
        work[i] -= done[i]
        leaving[i] = lead[i] == 1
        lead[i] -= lead[i] > 0
    count, inverse = bitmasks.places(leaving, free), bitmasks.inverse(served.shape[1])
    penalty, completed = flat(stats[_PENALTY], lo, hi), flat(stats[_COMPLETED], lo, hi)
    missed, work_missed = flat(stats[_MISSED], lo, hi), flat(stats[_WORK_MISSED], lo, hi)
    for i in range(hi - lo):
        penalty[i] = completed[i] = missed[i] = work_missed[i] = 0
    for i in range(count):
        place, row = np.uintp(free[i]), np.uintp(free[i] * inverse >> 32)
        rest = work[place]
        penalty[row] -= (tables.linear + tables.square * rest) * rest
        late = _LATE[np.uintp(rest > 0)]
        completed[row] += 1 - late
        missed[row] += late
        work_missed[row] += rest
        work[place] = 0


@kernel
def step(
    lo: int,
    hi: int,
    actions: Array,
    keys: Array,
    stages: Array,
    served: Array,
    scratch: tuple,
    state: tuple,
    tables: Tables,
    obs: Array,
    stats: Array,
) -> int:
    if not budget.all_finite(lo, hi, actions):
        return INVALID
    work, level = state[1], state[2]
    own = budget.room(scratch, lo, hi, work.shape[1])
    block, ended = bitmasks.block(work.shape[1]), 0
    for first in range(lo, hi, block):
        last = least(first + block, hi)
        begin = first
        while begin < last:
            end, budgets, costs, _ = _rules(begin, last, state, tables, tables.replay)
            budget.allocate(
                begin, end, actions, work, budgets, True, keys, stages, streams.TIES, own, served, stats[_SERVED]
            )
            for row in range(np.uintp(begin), np.uintp(end)):
                cost = costs[np.uintp(least(stages[row], len(costs) - 1)), np.uintp(level[row])]
                stats[_REVENUE, row] = stats[_SERVED, row] * (1 - cost)
            begin = end
        _depart(first, last, served, state, tables, stats, own)
        for row in range(np.uintp(first), np.uintp(last)):
            stats[_REWARD, row] = stats[_REVENUE, row] + stats[_PENALTY, row]
        ended += advance(stages, first, last, tables.horizon)
        if tables.chain.shape[1] > 1:
            for row in range(first, last):
                draw = streams.uniform(keys[row], stages[row], streams.SHARED, 0)
                level[row] = streams.categorical(tables.chain[level[row]], draw)
        _arrive(first, last, own, keys, stages, state, tables, tables.replay)
        observe(first, last, stages, own, state, tables, obs)
    return ended


@compiled
def look_up(obs: Array, width: int, group_of: Array, numbering: Array) -> Array:
    """Each charger's entry of `numbering[group, lead, work]`, read from a batch of observations."""
    _, leads, works = numbering.shape
    states, numbers = np.empty((len(obs), len(group_of)), np.int32), flat(numbering, 0, len(numbering))
    scales, half = (np.float32(leads - 1), np.float32(works - 1)), np.float32(0.5)
    for row in range(len(obs)):
        features, own = obs[row], states[row]
        if width == 2:  # a stride that the compiler knows lets it use SIMD
            for arm in range(len(own)):
                lead, work = features[2 * arm] * scales[0], features[2 * arm + 1] * scales[1]
                own[arm] = np.int32(lead + half) * np.int32(works) + np.int32(work + half)
        else:
            for arm in range(len(own)):
                lead, work = features[3 * arm] * scales[0], features[3 * arm + 1] * scales[1]
                own[arm] = (group_of[arm] * leads + np.intp(lead + half)) * works + np.intp(work + half)
        for arm in range(len(own)):
            own[arm] = numbers[np.uintp(least(np.intp(np.uint32(own[arm])), len(numbers) - 1))]
    return states
