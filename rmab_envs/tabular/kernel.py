"""Steps a batch of tabular bandits."""

from typing import NamedTuple

import numpy as np

from rmab_envs.core import budget, streams
from rmab_envs.core.budget import Scratch
from rmab_envs.core.compiled import copy, flat, kernel
from rmab_envs.core.stepping import INVALID, advance
from rmab_envs.core.types import Array

STATISTICS = ("passive_reward", "active_reward", "served")
_REWARD, _PASSIVE, _ACTIVE, _SERVED = range(4)


class State(NamedTuple):
    """The arms of each row. Kernels unpack it by position, since an older pickle holds a plain tuple."""

    states: Array  # (rows, n_arms)
    ready: Array  # (rows, n_arms): 0 once the arm has finished, and else 1


class Tables(NamedTuple):
    horizon: int
    allow_idle: bool
    budget: Array  # (horizon + 1,)
    kind_of: Array  # (n_arms,)
    sums: Array  # (kinds, 2, states, states): running sums of the transitions
    rewards: Array  # (kinds, 2, states)
    initial: Array  # (types, states): running sums, for the arms in turn
    features: Array  # (kinds, states, features)
    finished: int  # the state with nothing to serve, or -1


@kernel
def observe(lo: int, hi: int, stages: Array, scratch: Scratch, state: State, tables: Tables, obs: Array) -> None:
    states, _ = state
    n_arms = states.shape[1]
    kinds, size, width = tables.features.shape
    features = flat(tables.features, 0, kinds)
    for row in range(np.uintp(lo), np.uintp(hi)):
        out, own, stage = obs[row], states[row], np.uintp(stages[row])
        for arm in range(n_arms):
            first = (tables.kind_of[arm] * size + own[arm]) * width
            copy(flat(out, arm * width, len(out)), flat(features, first, first + width), width)
        out[-2] = (tables.horizon - stages[row]) / tables.horizon
        out[-1] = tables.budget[stage] / n_arms


@kernel
def reset(rows: Array, keys: Array, stages: Array, scratch: Scratch, state: State, tables: Tables, obs: Array) -> None:
    states, ready = state
    for row in rows:
        for arm in range(states.shape[1]):
            draw = streams.uniform(keys[row], 0, streams.ARM, arm)
            states[row, arm] = streams.categorical(tables.initial[arm % len(tables.initial)], draw)
            ready[row, arm] = states[row, arm] != tables.finished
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
    states, ready = state
    budget.allocate_rows(lo, hi, actions, ready, tables, keys, stages, scratch, served, stats[_SERVED])
    ended = advance(stages, lo, hi, tables.horizon)
    kinds, _, size = tables.rewards.shape
    n_arms = states.shape[1]
    rewards, sums = flat(tables.rewards, 0, kinds), flat(tables.sums, 0, kinds)
    draws, cases = budget.room(scratch, lo, hi, n_arms)
    for row in range(np.uintp(lo), np.uintp(hi)):
        passive = active = 0.0
        own, chosen = states[row], served[row]
        first = (np.intp(row) - lo) * n_arms
        for arm in range(n_arms):
            case = cases[np.uintp(first + arm)] = (2 * tables.kind_of[arm] + chosen[arm]) * size + own[arm]
            earned = rewards[np.uintp(case)] * chosen[arm]
            passive += rewards[np.uintp(case)] - earned
            active += earned
        stats[_REWARD, row], stats[_PASSIVE, row], stats[_ACTIVE, row] = passive + active, passive, active
    streams.draw_rows(lo, hi, keys, stages, streams.ARM, n_arms, draws)
    now, able = flat(states, lo, hi), flat(ready, lo, hi)
    for i in range(len(now)):
        now[i] = streams.categorical(flat(sums, cases[i] * size, cases[i] * size + size), draws[i])
        able[i] = now[i] != tables.finished
    observe(lo, hi, stages, scratch, state, tables, obs)
    return ended
