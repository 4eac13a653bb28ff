"""WIBQL, from Avrachenkov and Borkar, "Whittle index based Q-learning for restless bandits with average reward".

Each reference state `x` has a table of Q-values, learned quickly under the subsidy `index[x]` for resting. That subsidy
moves slowly towards the one at which both actions are worth the same in `x`. Arms of a kind share their tables.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from baselines.learning.indexed import OnlineTrainer, PriorKnowledge
from baselines.learning.online import Observation
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.compiled import compiled
from rmab_envs.core.types import Array


@dataclass(frozen=True)
class Settings:
    """The settings of `wibql`, and of `qwi` under `--settings paper`.

    Attributes:
        fast: The step size of a Q-value is `fast / ceil(v / block)`, where v counts the visits to its state and action.
        slow: At time step n, the step size of an index is `slow / (1 + ceil(n * ln(n) / block))`.
        block: How slowly both step sizes decay.
        period: The time steps between two updates of the indices. 0 stands for the number of arms.
        explore: The probability of serving random arms at a step.
        discounted: Whether to learn as QWI does: with the scenario's discount in place of the average reward, and with
            n in place of v.
    """

    fast: float = 1.0
    slow: float = 1.0
    block: int = 500
    period: int = 0
    explore: float = 0.1
    discounted: bool = False


@compiled
def _update(
    values: Array,
    sums: Array,
    indices: Array,
    kinds: tuple[Array, Array],
    moves: tuple[Array, ...],
    rates: Array,
    gamma: float,
) -> None:
    """Learn from each transition. `values[state, action, x]` is a Q-value under the `x`-th index of the state's kind.

    A `gamma` of 1 learns the average reward, by relative Q-learning: the mean of each table is subtracted from its
    targets. `sums` holds the sum of each table for that.
    """
    firsts, sizes = kinds
    states, actions, rewards, nexts = moves
    for i in range(len(states)):
        first, size = firsts[states[i]], sizes[states[i]]
        own = values[states[i], actions[i]]
        later = values[nexts[i]]
        for x in range(size):
            target = rewards[i] + (1 - actions[i]) * indices[first + x] + gamma * max(later[0, x], later[1, x])
            if gamma == 1:
                target -= sums[first + x] / (2 * size)
            change = rates[i] * (target - own[x])
            own[x] += change
            sums[first + x] += change


class Wibql:
    def __init__(self, known: PriorKnowledge, generator: np.random.Generator, settings: Settings) -> None:
        if settings.discounted and known.discount == 1:
            raise NotApplicableError("these settings need a discount below 1: set one, or use wibql")
        self.known, self.generator, self.settings = known, generator, settings
        self.step = 0
        n_states = known.blocks[-1]
        sizes = np.diff(known.blocks)
        self.values = np.zeros((n_states, 2, sizes.max()))
        self.visits = np.zeros((n_states, 2))
        self.sums = np.zeros(n_states)
        self.subsidies = np.zeros(n_states)
        self.firsts = known.firsts
        self.sizes = sizes.repeat(sizes)  # for each state, the number of states of its kind

    def act(self, seen: Observation) -> Array:
        exploring = self.generator.random() < self.settings.explore
        return 1 - self.generator.random(len(seen.states)) if exploring else self.subsidies[seen.states]

    def learn(self, seen: Observation, served: Array, rewards: Array, following: Observation) -> None:
        settings = self.settings
        self.step += 1
        np.add.at(self.visits, (seen.states, served), 1)
        clock = np.full(len(served), self.step) if settings.discounted else self.visits[seen.states, served]
        rates = settings.fast / np.ceil(clock / settings.block)
        gamma = self.known.discount if settings.discounted else 1.0
        moves = (seen.states, served, rewards, following.states)
        _update(self.values, self.sums, self.subsidies, (self.firsts, self.sizes), moves, rates, gamma)
        if self.step % (settings.period or self.known.n_arms) == 0:
            states = np.arange(len(self.subsidies))
            passive, active = self.values[states, :, states - self.firsts].T
            slow_rate = settings.slow / (1 + math.ceil(self.step * math.log(self.step) / settings.block))
            self.subsidies += slow_rate * (active - passive)

    def indices(self) -> Array:
        return self.subsidies


PRESETS = {"wibql": {"default": (partial(OnlineTrainer, Wibql), Settings())}}
