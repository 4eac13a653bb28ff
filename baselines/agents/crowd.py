"""A policy that sees the crowd. An index ranks each arm alone; this also asks who else will want the budget.

The regret still to come after a choice is a small network, `W`, of the sum over arms of an embedding of where each
arm's action sends it. Arms are added one at a time, by their advantage less the change in `W`, while that is positive.
"""

from typing import NamedTuple

import numpy as np

from baselines.agents import smoothing
from baselines.agents.base import Agent
from baselines.agents.tables import checked
from rmab_envs.core import checks
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.compiled import compiled, inlined
from rmab_envs.core.model import Model
from rmab_envs.core.types import Array

WIDTH, MAX_WEIGHTS = 64, 2_000_000
ARM_STEPS = 4_000_000  # in a round of training


def check_learnable(model: Model, width: int = WIDTH, arm_steps: int = ARM_STEPS) -> None:
    """Refuse a scenario for which no network can be trained."""
    model.check_arms()
    if model.replayed:
        raise NotApplicableError(
            "crowd learns from the forecast, not from windows: train on the scenario without replay"
        )
    size = model.bandit.shape[1] * model.bandit.n_outcomes * width
    checks.within("levels x states x width, for crowd,", [size], MAX_WEIGHTS)
    checks.within("n_arms x horizon, for crowd,", [model.n_arms, model.horizon], arm_steps // 4)


class Network(NamedTuple):
    """`W = fade[t] * readout[g] @ ramp(bias[g] + the sum of embedding[g, outcome])`, where `g = group[t, level]`."""

    group: Array  # (horizon, levels)
    fade: Array  # (horizon,)
    embedding: Array  # (groups, outcomes, width)
    bias: Array  # (groups, width)
    readout: Array  # (groups, width)


@inlined
def _ramp(x: np.float32) -> np.float32:
    return x + np.sqrt(x * x + np.float32(1))


@compiled
def _choose(network: Network, arms: tuple, situation: tuple, priorities: Array) -> None:
    advantage, outcome, ready, budget, allow_idle = arms
    stages, levels, states = situation
    waiting, distinct = np.zeros(len(ready), np.int32), np.empty(states.shape[1], np.int32)
    total, now, change = np.empty((3, network.bias.shape[1]), np.float32)
    for row in range(len(states)):
        stage, level = stages[row], levels[row]
        group, count = network.group[stage, level], 0
        embedding, readout = network.embedding[group], network.readout[group]
        total[:] = network.bias[group]
        for state in states[row]:
            total += embedding[outcome[0, state]]
            if ready[state]:
                distinct[count] = state
                count += waiting[state] == 0
                waiting[state] += 1
        for _ in range(budget[stage]):
            for j in range(len(total)):
                now[j] = _ramp(total[j])
            best, chosen = 0.0 if allow_idle else -np.inf, -1
            for state in distinct[:count]:
                if waiting[state]:
                    passive, active = embedding[outcome[0, state]], embedding[outcome[1, state]]
                    for j in range(len(total)):
                        change[j] = readout[j] * (_ramp(total[j] + active[j] - passive[j]) - now[j])
                    gain = advantage[stage, level, state] - network.fade[stage] * change.sum()
                    if gain > best:
                        best, chosen = gain, state
            if chosen < 0:
                break
            waiting[chosen] -= 1
            for j in range(len(total)):
                total[j] += embedding[outcome[1, chosen], j] - embedding[outcome[0, chosen], j]
        for arm, state in enumerate(states[row]):  # of arms that are alike, the first ones wait
            priorities[row, arm] = 1 if ready[state] and waiting[state] == 0 else -1
            waiting[state] -= waiting[state] > 0


class Crowd(Agent):
    """With a network of zeros, it ranks as `lagrangian-smoothed` does."""

    timeless = False

    def __init__(self, model: Model, network: Network) -> None:
        super().__init__(model)
        bandit, (groups, width) = model.bandit, network.bias.shape
        shapes = (bandit.shape[:2], bandit.shape[:1], (groups, bandit.n_outcomes, width), *[(groups, width)] * 2)
        if tuple(part.shape for part in network) != shapes or not set(np.unique(network.group)) <= {*range(groups)}:
            raise ValueError("its network is for another horizon, or for arms with other states")
        self.network = Network(
            network.group.astype(np.int32), *(np.array(part, np.float32, order="C") for part in network[1:])
        )
        tables = (np.array(bandit.outcome, np.int32, order="C"), np.array(bandit.ready, bool), np.array(model.budget))
        self._arms = (smoothing.smoothed(model).advantage, *tables, model.allow_idle)

    def priorities(self, obs: Array, keys: Array) -> Array:
        model, priorities = self.model, np.empty((len(obs), self.model.n_arms), np.float32)
        _choose(
            self.network, self._arms, checked(model.locate(obs), len(obs), model, *model.bandit.shape[1:]), priorities
        )
        return priorities
