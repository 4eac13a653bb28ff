"""Steps a batch of charging sites.

Each loop runs over the chargers of many rows as one vector, since a row of ten is too short for SIMD. A product with a
boolean stands for an `if` where a branch would be mispredicted.
"""

from typing import NamedTuple

import numpy as np

from rmab_envs.core import bitmasks, budget, streams
from rmab_envs.core.budget import Scratch
from rmab_envs.core.compiled import compiled, copy, flat, inlined, kernel, least
from rmab_envs.core.stepping import INVALID, advance, write_context
from rmab_envs.core.types import Array

STATISTICS = ("revenue", "penalty", "served", "jobs_completed", "jobs_missed", "work_missed")
_REWARD, _REVENUE, _PENALTY, _SERVED, _COMPLETED, _MISSED, _WORK_MISSED = range(7)
GUIDE_BITS = 12  # the leading bits of a draw, which in most cases find its job without a search
_LATE = np.array([0.0, 1.0])  # looked up, or else the compiler would branch
_LONG = 24  # from this many chargers in a row, it pays to draw for all with SIMD and list only those that get a job
_FIRST_LEVEL, _OBSERVED_COST = -2, -1  # the last two rows of `Tables.chain`


class State(NamedTuple):
    """The chargers of each row. Kernels unpack it by position, since an older pickle holds a plain tuple."""

    lead: Array  # (rows, n_arms): the steps until the job leaves, or 0 at a free charger
    work: Array  # (rows, n_arms): the units that the job still needs
    level: Array  # (rows,): the level of the cost


class ReplayState(NamedTuple):
    """The state of a replay: the fields of `State`, and two more."""

    lead: Array
    work: Array
    level: Array
    window: Array  # (rows,): the recorded window that the row plays
    listed: Array  # (rows,): whether its jobs come from the window's list. Otherwise they are drawn.


class Replay(NamedTuple):
    """The recorded windows. All arrays but `jobs` have a first axis over the windows."""

    budgets: Array
    costs: Array
    series: Array
    starts: Array  # (windows, horizon + 2): the row of `jobs` at which each step's arrivals begin
    jobs: Array  # rows [charger, step, lead, work]


class Tables(NamedTuple):
    """The constants of a site. `chances`, `fitting` and `sums` hold probabilities in units of 2**-32."""

    horizon: int
    terminates: bool
    linear: float  # the penalty on x units of work is linear * x + square * x**2
    square: float
    max_lead: int
    max_work: int
    budget: Array  # (horizon + 1,)
    costs: Array  # (horizon, 1) if known, else (1, levels)
    chain: Array  # cumulative transitions of each level, then of the first level; then each level's observed cost
    series: Array  # the budgets and costs by step, as the observation shows them
    group_of: Array  # (n_arms,)
    rates: Array | None  # (horizon + 1,): the mean number of Poisson arrivals
    chances: Array  # (groups, horizon + 1): that a charger which is offered a job gets one
    fitting: Array  # (groups, max_lead + 1): that a job has at most this lead
    sums: Array  # (groups, jobs): the cumulative distribution of the jobs
    jobs: Array  # (groups, jobs): lead << 16 | work
    guide: Array  # (groups, 2**GUIDE_BITS): the job of all draws that begin with these bits, or -1
    replay: Replay | None


@inlined
def _admit(free: Array, count: int, n_arms: int, keys: Array, stages: Array, rates: Array | None) -> int:
    """Keep in `free` only the chargers that each row's Poisson arrivals go to, and count them."""
    if rates is None:  # decided at compile time, so a site without Poisson arrivals never compiles the rest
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
def _refill(lo: int, hi: int, scratch: Scratch, keys: Array, stages: Array, state: State, tables: Tables) -> None:
    """Offer jobs to the free chargers of rows `lo` to `hi`.

    One 64-bit draw serves each charger. Its upper half decides whether a job comes, and its lower half which job.
    """
    leads, works, _ = state[:3]
    values, places = scratch
    n_arms = leads.shape[1]
    keys, stages = flat(keys, lo, hi), flat(stages, lo, hi)
    lead, work = flat(leads, lo, hi), flat(works, lo, hi)
    inverse = bitmasks.inverse(n_arms)
    offered = flat(values, 0, len(lead), np.uint8(0))
    alike = len(tables.guide) == 1
    for i in range(len(lead)):
        offered[i] = lead[i] == 0
    for row in range(hi - lo if alike & (n_arms >= _LONG) else 0):
        key, stage = keys[row], np.uintp(stages[row])
        own = flat(offered, row * n_arms, len(lead))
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
        draw = bits & np.uint64(0xFFFFFFFF)
        comes = bits >> np.uint64(32) < tables.chances[group, np.uintp(stage)]
        if tables.terminates:  # near the end, only the shorter jobs fit
            fitting = tables.fitting[group, np.uintp(least(tables.horizon - stage, tables.max_lead))]
            draw = draw * fitting >> np.uint64(32)
            comes &= fitting > 0
        job = tables.guide[group, draw >> np.uint64(32 - GUIDE_BITS)] * comes
        if job < 0:
            job = tables.jobs[group, streams.categorical(tables.sums[group], draw)]
        lead[np.uintp(places[i])], work[np.uintp(places[i])] = job >> 16, job & 0xFFFF


@inlined
def _arrive(
    lo: int, hi: int, scratch: Scratch, keys: Array, stages: Array, state: State, tables: Tables, replay: Replay | None
) -> None:
    """Put this step's new jobs on the chargers: those that a window lists, or else drawn ones."""
    if replay is None:
        _refill(lo, hi, scratch, keys, stages, state, tables)
        return
    lead, work, _, window, listed = state  # type: ignore[misc]
    for row in range(lo, hi):
        starts = replay.starts[window[row]]
        if not listed[row]:
            _refill(row, row + 1, scratch, keys, stages, state, tables)
            continue
        for i in range(starts[stages[row]], starts[stages[row] + 1]):
            charger = replay.jobs[i, 0]
            lead[row, charger], work[row, charger] = replay.jobs[i, 2], replay.jobs[i, 3]


@inlined
def _rules(lo: int, hi: int, state: State, tables: Tables, replay: Replay | None) -> tuple[int, Array, Array, Array]:
    """The row up to which rows share the rules of row `lo`, and their budgets, costs and observed series.

    Without a replay all rows share them. In a replay each row has those of its own window.
    """
    if replay is None:
        return hi, tables.budget, tables.costs, tables.series
    _, _, _, windows, _ = state  # type: ignore[misc]
    window = windows[lo]
    return lo + 1, replay.budgets[window], replay.costs[window], replay.series[window]


@kernel
def observe(lo: int, hi: int, stages: Array, scratch: Scratch, state: State, tables: Tables, obs: Array) -> None:
    lead, work, level = state[:3]
    n_arms, n_groups, n_levels = lead.shape[1], len(tables.guide), tables.chain.shape[1]
    width = 2 if n_groups == 1 else 3
    per_lead, per_work = np.float32(1 / tables.max_lead), np.float32(1 / tables.max_work)
    if n_groups == 1:
        values, _ = scratch
        pairs = flat(values, 0, len(values), per_lead)
        leads, works = flat(lead, lo, hi), flat(work, lo, hi)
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
            obs[row, -2] = tables.chain[_OBSERVED_COST, level[row]]
            obs[row, -1] = level[row] / (n_levels - 1)


@kernel
def reset(rows: Array, keys: Array, stages: Array, scratch: Scratch, state: State, tables: Tables, obs: Array) -> None:
    lead, work, level = state[:3]
    for row in rows:
        level[row] = streams.categorical(tables.chain[_FIRST_LEVEL], streams.uniform(keys[row], 0, streams.SHARED, 0))
        for arm in range(lead.shape[1]):
            lead[row, arm] = work[row, arm] = 0
        _arrive(row, row + 1, scratch, keys, stages, state, tables, tables.replay)
        observe(row, row + 1, stages, scratch, state, tables, obs)


@kernel
def _depart(lo: int, hi: int, served: Array, state: State, tables: Tables, stats: Array, scratch: Scratch) -> None:
    """Do the work, let a step pass, and take the penalty of the jobs that leave."""
    leads, works, _ = state[:3]
    values, free = scratch
    lead, work, done = flat(leads, lo, hi), flat(works, lo, hi), flat(served, lo, hi)
    leaving = flat(flat(values, 0, len(lead), done[0]), 0, len(lead))
    for i in range(len(lead)):
        work[i] -= done[i]
        leaving[i] = lead[i] == 1
        lead[i] -= lead[i] > 0
    count = bitmasks.places(leaving, free)
    inverse = bitmasks.inverse(served.shape[1])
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
    scratch: Scratch,
    state: State,
    tables: Tables,
    obs: Array,
    stats: Array,
) -> int:
    if not budget.all_finite(lo, hi, actions):
        return INVALID
    _, work, level = state[:3]
    own = budget.room(scratch, lo, hi, work.shape[1])
    block = bitmasks.block(work.shape[1])
    ended = 0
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
    states = np.empty((len(obs), len(group_of)), np.int32)
    numbers = flat(numbering, 0, len(numbering))
    max_lead, max_work = np.float32(leads - 1), np.float32(works - 1)
    half = np.float32(0.5)
    for row in range(len(obs)):
        features, own = obs[row], states[row]
        if width == 2:  # a stride that the compiler knows lets it use SIMD
            for arm in range(len(own)):
                lead, work = features[2 * arm] * max_lead, features[2 * arm + 1] * max_work
                own[arm] = np.int32(lead + half) * np.int32(works) + np.int32(work + half)
        else:
            for arm in range(len(own)):
                lead, work = features[3 * arm] * max_lead, features[3 * arm + 1] * max_work
                own[arm] = (group_of[arm] * leads + np.intp(lead + half)) * works + np.intp(work + half)
        for arm in range(len(own)):
            own[arm] = numbers[np.uintp(least(np.intp(np.uint32(own[arm])), len(numbers) - 1))]
    return states
