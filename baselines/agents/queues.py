"""Agents for hidden task queues."""

import numpy as np

from baselines.agents import generic
from baselines.agents.base import Agent
from baselines.agents.tables import TableAgent
from baselines.solvers.memo import memoised
from rmab_envs import moved
from rmab_envs.core import waiting
from rmab_envs.core.model import Model
from rmab_envs.core.types import Array
from rmab_envs.queues import QueueModel, myopic_throughput
from rmab_envs.queues.arms import Beliefs
from rmab_envs.queues.throughput import meets_conditions

_INDEXED_STATES = 1500  # the index takes cubic time in them
_LEAST_AGES = 8
_TOGETHER = 200  # states of priors


def _chance_of_a_task(model: Model, obs: Array) -> Array:
    return model.split(obs)["belief"][..., 1:].sum(axis=-1).clip(0, 1)


class Myopic(Agent):
    """Schedules the nodes most likely to hold a task."""

    def priorities(self, obs: Array, keys: Array) -> Array:
        return _chance_of_a_task(self.model, obs)

    def batch_indices(self, obs: Array) -> Array:
        return _chance_of_a_task(self.model, obs)


class RoundRobin(Myopic):
    """Schedules the nodes that have waited longest. The first round goes by belief."""

    model: QueueModel
    timeless = False  # ages are shares of the horizon

    def priorities(self, obs: Array, keys: Array) -> Array:
        seen, age = self.model.history(obs)
        turn = np.where(seen < 0, 2 + super().priorities(obs, keys).astype(float), 1)
        # Of nodes that were served together, the order of their numbers keeps the cycle fixed.
        order = np.argsort(np.argsort(age * 4 + turn, axis=1, kind="stable"), axis=1)
        return ((order + 1) / self.model.n_arms).astype(np.float32)

    def batch_indices(self, obs: Array) -> Array:
        _, age = self.model.history(obs)
        return age


def _frozen_beliefs(model: QueueModel) -> Beliefs:
    return Beliefs(model, ages=max(_LEAST_AGES, _INDEXED_STATES // len(model.beliefs.origins)))


@memoised
def whittle_table(model: QueueModel) -> Array:
    """No belief returns to a prior, so a few priors at a time are solved with the beliefs that follow a look."""
    beliefs = _frozen_beliefs(model)
    bandit, seen = beliefs.describe(), beliefs.origin_of[: model.capacity + 1]
    states, priors = np.arange(len(bandit.ready)).reshape(-1, beliefs.ages), np.setdiff1d(beliefs.origin_of, seen)
    table, together = np.empty(states.size), max(len(seen), _TOGETHER // beliefs.ages)
    for first in range(0, max(len(priors), 1), together):
        waiting.report("finding the indices", first, len(priors))
        own = states[np.union1d(seen, priors[first : first + together])].ravel()
        table[own] = generic.arm_indices(generic.arm_of(bandit, own), model.discount)
    return table[None, None]


class Whittle(TableAgent):
    """The exact index of the chain of beliefs, which are frozen at an age that keeps it to 1500 states."""

    def __init__(self, model: QueueModel) -> None:
        self._beliefs = _frozen_beliefs(model)
        super().__init__(model, whittle_table(model))
        self.timeless = False  # ages are shares of the horizon

    def situation(self, obs: Array) -> tuple[Array, Array, Array]:
        zeros = np.zeros(len(obs), np.int32)
        return zeros, zeros, self._beliefs.states(obs)


def proven_optimum(model: QueueModel) -> float | None:
    """The value of the myopic policy where Theorem 6 of Iannello et al. proves it optimal."""
    budget = int(model.budget[0])
    if model.allow_idle or not meets_conditions(model.moves, model.n_arms, budget):
        return None
    passive, active = model.moves
    priors = np.broadcast_to(model.priors, (model.n_arms, 2))
    return myopic_throughput(passive, active, priors, budget, model.horizon, model.discount)


def optimal(model: QueueModel) -> Agent:
    return generic.Optimal(model) if proven_optimum(model) is None else Myopic(model)


__getattr__ = moved.attributes(__name__, {"baselines.families.queues": "BelievedLuck Queues"})
