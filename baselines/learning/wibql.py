"""WIBQL, from Avrachenkov and Borkar, "Whittle index based Q-learning for restless bandits with average reward".

Each reference state `x` has a table of Q-values, learned quickly under the subsidy `index[x]` for resting. That subsidy
moves slowly towards the one at which both actions are worth the same in `x`. Arms of a kind share their tables.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from baselines.learning.indexed import Known, Online
from baselines.learning.online import Seen
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.compiled import compiled
from rmab_envs.core.types import Array


@dataclass(frozen=True)
class Settings:
    fast: float = 1.0  # a Q-value moves by fast / ceil(v / block), where v counts the visits to its state and action
    slow: float = 1.0  # at step n, an index moves by slow / (1 + ceil(n ln n / block))
    block: int = 500
    period: int = 0  # steps between the moves of the indices; 0 is the number of arms
    explore: float = 0.1  # the chance of serving at random
    discounted: bool = False  # as in QWI: by the scenario's discount, and with n in place of v


@compiled
def _update(values: Array, sums: Array, indices: Array, kinds: tuple, moves: tuple, rates: Array, gamma: float) -> None:
    """`values[state, action, x]` is for the `x`-th state of its kind. A `gamma` of 1 learns the average reward."""
    (firsts, sizes), (states, actions, rewards, nexts) = kinds, moves
    for i in range(len(states)):
        first, size, own, later = firsts[states[i]], sizes[states[i]], values[states[i], actions[i]], values[nexts[i]]
        for x in range(size):
            target = rewards[i] + (1 - actions[i]) * indices[first + x] + gamma * max(later[0, x], later[1, x])
            change = rates[i] * (target - (gamma == 1) * sums[first + x] / (2 * size) - own[x])
            own[x] += change
            sums[first + x] += change


class Wibql:
    def __init__(self, known: Known, generator: np.random.Generator, settings: Settings) -> None:
        if settings.discounted and known.discount == 1:
            raise NotApplicableError("these settings need a discount below 1: set one, or use wibql")
        self.known, self.generator, self.settings, self.step = known, generator, settings, 0
        size, sizes = known.blocks[-1], np.diff(known.blocks)
        self.values, self.visits = np.zeros((size, 2, sizes.max())), np.zeros((size, 2))
        self.sums, self.subsidies, self.kinds = np.zeros(size), np.zeros(size), (known.firsts, sizes.repeat(sizes))

    def act(self, seen: Seen) -> Array:
        exploring = self.generator.random() < self.settings.explore
        return 1 - self.generator.random(len(seen.states)) if exploring else self.subsidies[seen.states]

    def learn(self, seen: Seen, served: Array, rewards: Array, following: Seen) -> None:
        settings, self.step = self.settings, self.step + 1
        np.add.at(self.visits, (seen.states, served), 1)
        clock = np.full(len(served), self.step) if settings.discounted else self.visits[seen.states, served]
        rates, gamma = (
            settings.fast / np.ceil(clock / settings.block),
            self.known.discount if settings.discounted else 1.0,
        )
        moves = (seen.states, served, rewards, following.states)
        _update(self.values, self.sums, self.subsidies, self.kinds, moves, rates, gamma)
        if self.step % (settings.period or self.known.n_arms) == 0:
            states = np.arange(len(self.subsidies))
            passive, active = self.values[states, :, states - self.kinds[0]].T
            self.subsidies += (
                settings.slow / (1 + math.ceil(self.step * math.log(self.step) / settings.block)) * (active - passive)
            )

    def indices(self) -> Array:
        return self.subsidies


PRESETS = {"wibql": {"default": (partial(Online, Wibql), Settings())}}
