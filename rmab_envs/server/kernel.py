"""Steps a batch of servers."""

from typing import NamedTuple

import numpy as np

from rmab_envs.core import budget, streams
from rmab_envs.core.budget import Scratch
from rmab_envs.core.compiled import compiled, copy, flat, kernel, least
from rmab_envs.core.stepping import INVALID, advance, write_context
from rmab_envs.core.types import Array

STATISTICS = ("delay", "bonus", "served", "jobs_completed", "capacity_lost")
_REWARD, _DELAY, _BONUS, _SERVED, _COMPLETED, _LOST = range(6)


class State(NamedTuple):
    """The jobs of each row. Kernels unpack it by position, since an older pickle holds a plain tuple."""

    unfinished: Array  # (rows, n_arms): 1 or 0
    attained: Array  # (rows, n_arms): the service so far
    size: Array  # (rows, n_arms): hidden


class Tables(NamedTuple):
    horizon: int
    allow_idle: bool
    delay: bool  # or else the reward is for completions
    budget: Array  # (horizon + 1,)
    capacity: Array  # (horizon + 1,)
    series: Array  # the capacities by step, as the observation shows them
    first_state: Array  # (n_arms,): each job's state "done"; with attained service x, its state is x + 1 higher
    survival: Array  # (states,): the chance that the size exceeds the attained service
    features: Array  # (states, features)


@kernel
def draw_sizes(rows: Array, keys: Array, stages: Array, state: State, tables: Tables) -> None:
    """Draw each unfinished job's size, given that it exceeds the attained service."""
    unfinished, attained, size = state
    for row in rows:
        for arm in range(size.shape[1]):
            if unfinished[row, arm]:
                survival = flat(tables.survival, tables.first_state[arm] + 1, len(tables.survival))
                units = attained[row, arm]
                bar = streams.uniform(keys[row], stages[row], streams.HIDDEN, arm) * survival[units]
                while survival[units] > bar:  # ends at the next kind's finished state, whose survival is 0
                    units += 1
                size[row, arm] = units


@kernel
def observe(lo: int, hi: int, stages: Array, scratch: Scratch, state: State, tables: Tables, obs: Array) -> None:
    unfinished, attained, _ = state
    n_arms, width = attained.shape[1], tables.features.shape[1]
    for row in range(np.uintp(lo), np.uintp(hi)):
        for arm in range(n_arms):
            own = np.uintp(tables.first_state[arm] + unfinished[row, arm] * (attained[row, arm] + 1))
            copy(flat(obs[row], arm * width, n_arms * width), tables.features[own], width)
    write_context(lo, hi, stages, tables.horizon, tables.series, obs, n_arms * width)


@kernel
def reset(rows: Array, keys: Array, stages: Array, scratch: Scratch, state: State, tables: Tables, obs: Array) -> None:
    unfinished, attained, _ = state
    for row in rows:
        for arm in range(attained.shape[1]):
            unfinished[row, arm], attained[row, arm] = 1, 0
        observe(row, row + 1, stages, scratch, state, tables, obs)
    draw_sizes(rows, keys, stages, state, tables)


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
    unfinished, attained, size = state
    budget.allocate_rows(lo, hi, actions, unfinished, tables, keys, stages, scratch, served, stats[_SERVED])
    for row in range(np.uintp(lo), np.uintp(hi)):
        waiting = chosen = 0
        for arm in range(size.shape[1]):
            waiting += unfinished[row, arm]
            chosen += arm * served[row, arm]
        capacity = tables.capacity[stages[row]] * (waiting > 0)
        used = least(capacity, size[row, chosen] - attained[row, chosen])
        attained[row, chosen] += used
        done = used > 0 and attained[row, chosen] == size[row, chosen]
        unfinished[row, chosen] -= done
        stats[_DELAY, row] = -waiting / size.shape[1] if tables.delay else 0
        stats[_BONUS, row] = 0 if tables.delay else done
        stats[_REWARD, row] = stats[_DELAY, row] + stats[_BONUS, row]
        stats[_COMPLETED, row] = done
        stats[_LOST, row] = capacity - used
        if waiting == done:  # no job is left, so the episode ends
            stages[row] = tables.horizon
    ended = advance(stages, lo, hi, tables.horizon)
    observe(lo, hi, stages, scratch, state, tables, obs)
    return ended


@compiled
def look_up(obs: Array, width: int, max_size: int, kind_of: Array, blocks: Array) -> Array:
    """Each job's state, read from a batch of observations."""
    states = np.empty((len(obs), len(kind_of)), np.int32)
    for row in range(len(obs)):
        for arm, kind in enumerate(kind_of):
            attained = max(int(obs[row, arm * width + 1] * np.float64(max_size) + 0.5), 0)
            states[row, arm] = min(blocks[kind] + (obs[row, arm * width] > 0) * (attained + 1), blocks[kind + 1] - 1)
    return states
