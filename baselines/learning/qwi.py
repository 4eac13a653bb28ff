"""QWI (Robledo, Borkar, Ayesta and Avrachenkov, 2022): Q-learning of the Whittle index, on two time scales.

Each state `x` has a table of Q-values, learned quickly under the multiplier `index[x]`, the price of acting. That
multiplier moves slowly towards the one at which both actions are worth the same in `x`. All arms feed the same tables.

By default it learns offline, without the budget. The paper's settings are those of WIBQL, discounted and online.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from baselines.learning import indexed, wibql
from baselines.learning.arms import BatchObservation, UnconstrainedArms
from baselines.learning.indexed import OnlineTrainer
from rmab_envs.core import checks, streams
from rmab_envs.core.compiled import compiled
from rmab_envs.core.model import Model
from rmab_envs.core.types import Array

MEMBER, MAX_STATES, QwiAgent = indexed.MEMBER, indexed.MAX_STATES, indexed.IndexAgent


@dataclass(frozen=True)
class Settings:
    """The default settings of `qwi`, which are ours. Under `--settings paper` it has those of `wibql.Settings`.

    Attributes:
        rows: The copies of the scenario that are played side by side, without a budget and with random actions.
        slots: The time steps of a training episode, unless the horizon is shorter.
        fast_decay: At the n-th visit to a state and action, the step size of its Q-values is `n**-fast_decay`.
        slow_rate: The step size of the index is that of the Q-values, times `slow_rate * n**-slow_decay`.
        slow_decay: How much faster the step size of the index decays than that of the Q-values.
        max_gamma: The highest discount that is used in learning. A scenario's own is lowered to this.
    """

    rows: int = 16
    slots: int = 100
    fast_decay: float = 0.6
    slow_rate: float = 0.1
    slow_decay: float = 0.1
    max_gamma: float = 0.99


@compiled
def _update(
    values: Array,
    indices: Array,
    visits: Array,
    moves: tuple[Array, ...],
    gamma: float,
    rates: tuple[float, float, float],
) -> None:
    """Learn from each transition in turn. `values[state, action, x]` is the Q-value at the multiplier `indices[x]`."""
    fast_decay, slow_rate, slow_decay = rates
    states, actions, rewards, nexts = moves
    for i in range(len(states)):
        state, action, following = states[i], actions[i], values[nexts[i]]
        visits[state, action] += 1
        fast = visits[state, action] ** -fast_decay
        own = values[state, action]
        for x in range(len(indices)):
            target = rewards[i] - action * indices[x] + gamma * max(following[0, x], following[1, x])
            own[x] += fast * (target - own[x])
        slow = fast * slow_rate * visits[state, action] ** -slow_decay
        indices[state] += slow * (values[state, 1, state] - values[state, 0, state])


class QwiLearner:
    def __init__(self, model: Model, seed: int, first_episode: int, settings: Settings | None = None) -> None:
        self.model, self.first_episode, self.settings = model, first_episode, settings or Settings()
        self.arms = UnconstrainedArms(model, self.settings.rows)
        checks.within("levels x states, for qwi,", model.bandit.shape[1:], MAX_STATES)
        self.generator = np.random.default_rng(seed)
        self.indices = np.zeros(model.bandit.shape[1:])

    def learn(self, steps: int, report: Callable[[int], None]) -> None:
        settings, size = self.settings, self.indices.size
        values = np.zeros((size, 2, size))
        visits = np.zeros((size, 2))
        slots = min(settings.slots, self.model.horizon)
        gamma = min(self.model.discount, settings.max_gamma)
        rates = (settings.fast_decay, settings.slow_rate, settings.slow_decay)

        def flat_states(seen: BatchObservation) -> Array:
            return (seen.situation.level[:, None] * self.indices.shape[1] + seen.situation.state).ravel()

        for turn in range(max(1, steps // (slots * settings.rows))):
            seen = self.arms.reset(streams.consecutive(self.first_episode + turn * settings.rows, settings.rows))
            for _ in range(slots):
                active = self.generator.random(seen.situation.state.shape) < 0.5
                before = seen
                seen, rewards = self.arms.step(seen, active)
                moves = (flat_states(before), active.ravel().astype(int), rewards.ravel(), flat_states(seen))
                _update(values, self.indices.reshape(-1), visits, moves, gamma, rates)
            report((turn + 1) * slots * settings.rows)

    def agent(self) -> indexed.IndexAgent:
        return QwiAgent(self.model, self.indices[None].copy())

    def contents(self) -> dict[str, bytes]:
        return self.agent().contents()


_PAPER = wibql.Settings(block=5000, period=100, explore=1.0, discounted=True)
PRESETS = {"qwi": {"default": (QwiLearner, Settings()), "paper": (partial(OnlineTrainer, wibql.Wibql), _PAPER)}}
