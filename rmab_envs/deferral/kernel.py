"""Steps a batch of service facilities."""

from typing import NamedTuple

import numpy as np

from rmab_envs.core import budget, streams
from rmab_envs.core.budget import Scratch
from rmab_envs.core.compiled import kernel
from rmab_envs.core.stepping import INVALID, advance
from rmab_envs.core.types import Array

STATISTICS = ("service", "waiting", "work_served", "work_deferred")
_REWARD, _SERVICE, _WAITING, _SERVED, _DEFERRED = range(5)


class State(NamedTuple):
    """The facility of each row. Kernels unpack it by position, since an older pickle holds a plain tuple."""

    backlog: Array  # (rows,): the amount that the step before deferred
    request: Array  # (rows,): which of `Tables.requests` has arrived


class Tables(NamedTuple):
    horizon: int
    waiting_cost: float
    largest: float
    requests: Array  # 0, then each size
    sums: Array  # the cumulative transitions of each request, then the cumulative distribution of the first


@kernel
def observe(lo: int, hi: int, stages: Array, scratch: Scratch, state: State, tables: Tables, obs: Array) -> None:
    backlog, request = state
    for row in range(np.uintp(lo), np.uintp(hi)):
        obs[row, 0] = backlog[row] / tables.largest
        obs[row, 1] = tables.requests[request[row]] / tables.largest
        obs[row, 2] = (tables.horizon - stages[row]) / tables.horizon


@kernel
def reset(rows: Array, keys: Array, stages: Array, scratch: Scratch, state: State, tables: Tables, obs: Array) -> None:
    backlog, request = state
    for row in rows:
        backlog[row] = 0
        request[row] = streams.categorical(tables.sums[-1], streams.uniform(keys[row], 0, streams.SHARED, 0))
        observe(row, row + 1, stages, scratch, state, tables, obs)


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
    backlog, request = state
    for row in range(np.uintp(lo), np.uintp(hi)):
        size = tables.requests[request[row]]
        deferred = size * min(max((actions[row, 0] + 1.0) / 2, 0.0), 1.0)
        work = backlog[row] + size - deferred
        owed = deferred if stages[row] == tables.horizon - 1 else 0.0
        stats[_SERVICE, row] = 0.0 - work**2 - owed**2
        stats[_WAITING, row] = 0.0 - tables.waiting_cost * (backlog[row] + owed)
        stats[_REWARD, row] = stats[_SERVICE, row] + stats[_WAITING, row]
        stats[_SERVED, row], stats[_DEFERRED, row] = work, deferred
        backlog[row] = deferred
        draw = streams.uniform(keys[row], stages[row] + 1, streams.SHARED, 0)
        request[row] = streams.categorical(tables.sums[request[row]], draw)
    ended = advance(stages, lo, hi, tables.horizon)
    observe(lo, hi, stages, scratch, state, tables, obs)
    return ended
