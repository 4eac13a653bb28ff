"""Steps a batch of hidden queues, and the scheduler's beliefs about them."""

from typing import NamedTuple

import numpy as np

from rmab_envs.core import bitmasks, budget, streams
from rmab_envs.core.budget import Scratch
from rmab_envs.core.compiled import compiled, flat, kernel, least
from rmab_envs.core.stepping import INVALID, advance
from rmab_envs.core.types import Array

STATISTICS = ("tasks_completed", "served")
_REWARD, _COMPLETED, _SERVED = range(3)


class State(NamedTuple):
    """The nodes of each row. Kernels unpack it by position, since an older pickle holds a plain tuple."""

    length: Array  # (rows, n_arms): the hidden length of the queue
    belief: Array  # (rows, lengths, n_arms)
    seen: Array  # (rows, n_arms): the length last seen, or -1
    age: Array  # (rows, n_arms): the steps since then
    ready: Array  # (rows, n_arms): all 1, since any node may hold a task
    before: Array  # room for the beliefs of the step before


class Tables(NamedTuple):
    horizon: int
    allow_idle: bool
    raw: bool
    budget: Array  # (horizon + 1,)
    moves: Array  # (2, lengths, lengths): passive, active
    sums: Array  # their running sums
    priors: Array  # (1 or n_arms, lengths)


@kernel
def draw_lengths(rows: Array, keys: Array, stages: Array, state: State) -> None:
    """Draw each hidden length from its belief."""
    length, belief, _, _, _, _ = state
    for row in rows:
        for arm in range(length.shape[1]):
            left = streams.uniform(keys[row], stages[row], streams.HIDDEN, arm)
            for i in range(belief.shape[1]):
                if left >= 0 and belief[row, i, arm] > 0:
                    length[row, arm] = i
                    left -= belief[row, i, arm]


@kernel
def observe(lo: int, hi: int, stages: Array, scratch: Scratch, state: State, tables: Tables, obs: Array) -> None:
    _, belief, seen, age, _, _ = state
    _, lengths, n_arms = belief.shape
    width = (obs.shape[1] - 2) // n_arms
    per_length, per_step = 1 / lengths, 1 / tables.horizon
    for row in range(np.uintp(lo), np.uintp(hi)):
        out, own, last, since = obs[row], belief[row], seen[row], age[row]
        if tables.raw:
            for arm in range(n_arms):
                scheduled = (last[arm] >= 0) & (since[arm] == 0)
                out[arm * width] = scheduled
                out[arm * width + 1] = last[arm] * scheduled / (lengths - 1)
                for i in range(width - 2):
                    out[arm * width + 2 + i] = tables.priors[arm, i]
        else:
            for i in range(lengths):
                for arm in range(n_arms):
                    out[np.uintp(arm * width + i)] = own[i, arm]
            for arm in range(n_arms):
                out[np.uintp(arm * width + lengths)] = (last[arm] + 1) * per_length
                out[np.uintp(arm * width + lengths + 1)] = since[arm] * per_step
        out[-2] = (tables.horizon - stages[row]) / tables.horizon
        out[-1] = tables.budget[stages[row]] / n_arms


@kernel
def reset(rows: Array, keys: Array, stages: Array, scratch: Scratch, state: State, tables: Tables, obs: Array) -> None:
    _, belief, seen, age, _, _ = state
    for row in rows:
        for arm in range(belief.shape[2]):
            for i in range(belief.shape[1]):
                belief[row, i, arm] = tables.priors[least(arm, len(tables.priors) - 1), i]
            seen[row, arm], age[row, arm] = -1, 0
        observe(row, row + 1, stages, scratch, state, tables, obs)
    draw_lengths(rows, keys, stages, state)


@kernel
def _wait(belief: Array, before: Array, lengths: int, n_arms: int, moves: Array) -> None:
    """Move the beliefs of some rows on by a passive step. The rows are the inner loop, since the others are short."""
    rows, size = len(belief) // (lengths * n_arms), lengths * n_arms
    for i in range(len(belief)):
        before[i], belief[i] = belief[i], 0
    for j in range(lengths):
        for i in range(lengths):
            chance = moves[i, j]
            for row in range(rows if chance > 0 else 0):
                new, old = row * size + j * n_arms, row * size + i * n_arms
                for arm in range(n_arms):
                    belief[np.uintp(new + arm)] += chance * before[np.uintp(old + arm)]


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
    hidden, beliefs, last_seen, ages, ready, before = state
    _, lengths, n_arms = beliefs.shape
    draws, places = budget.room(scratch, lo, hi, n_arms)
    sums = flat(tables.sums, 0, 2)
    ended = 0
    block, inverse = bitmasks.block(n_arms), bitmasks.inverse(n_arms)
    for first in range(lo, hi, block):
        last = least(first + block, hi)
        budget.allocate_rows(first, last, actions, ready, tables, keys, stages, scratch, served, stats[_SERVED])
        length, belief, done = flat(hidden, first, last), flat(beliefs, first, last), flat(served, first, last)
        seen, age = flat(last_seen, first, last), flat(ages, first, last)
        _wait(belief, flat(before, lo, hi), lengths, n_arms, tables.moves[0])
        for i in range(len(age)):
            age[i] = (age[i] + 1) * (1 - done[i])
        completed = flat(stats[_COMPLETED], first, last)
        for row in range(len(completed)):
            completed[row] = 0
        for i in range(bitmasks.places(done, places)):
            place, row = places[i], places[i] * inverse >> 32
            now = seen[np.uintp(place)] = length[np.uintp(place)]
            completed[np.uintp(row)] += least(now, 1)
            for j in range(lengths):
                belief[np.uintp(place + (row * (lengths - 1) + j) * n_arms)] = tables.moves[1, np.uintp(now), j]
        streams.draw_rows(first, last, keys, stages, streams.ARM, n_arms, draws)
        for i in range(len(length)):
            case = (done[i] * lengths + length[i]) * lengths
            length[i] = streams.categorical(flat(sums, case, case + lengths), draws[i])
        for row in range(len(completed)):
            stats[_REWARD, np.uintp(first + row)] = completed[row]
        ended += advance(stages, first, last, tables.horizon)
        observe(first, last, stages, scratch, state, tables, obs)
    return ended


@compiled
def look_up(obs: Array, n_arms: int, lengths: int, horizon: int, origin_of: Array, ages: int) -> Array:
    """Each node's state in a batch of observations. It follows from the node's age and the length last seen."""
    states = np.empty((len(obs), n_arms), np.int32)
    width = (obs.shape[1] - 2) // n_arms
    for row in range(len(obs)):
        for arm in range(n_arms):
            seen = min(int(obs[row, arm * width + width - 2] * np.float64(lengths) + 0.5), lengths) - 1
            age = min(max(int(obs[row, arm * width + width - 1] * np.float64(horizon) + 0.5), 0), ages - 1)
            states[row, arm] = origin_of[seen if seen >= 0 else min(lengths + arm, len(origin_of) - 1)] * ages + age
    return states
