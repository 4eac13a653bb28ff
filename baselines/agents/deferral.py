"""Agents for deferred service."""

from abc import abstractmethod

import numpy as np

from baselines.agents.base import Agent
from baselines.solvers import deferral, deferral_rules
from baselines.solvers.memo import memoised
from rmab_envs import moved
from rmab_envs.core.compiled import inlined
from rmab_envs.core.types import Array
from rmab_envs.deferral import DeferralModel


@memoised
def plan(model: DeferralModel) -> deferral.Plan:
    """The optimum for the model's horizon."""
    return deferral.plan(model.requests, model.transitions, model.waiting_cost, model.horizon, model.discount)


class RandomShare(Agent):
    """Defers a uniformly random share."""

    timeless = False

    def priorities(self, obs: Array, keys: Array) -> Array:
        return (2 * self.draws(obs, keys) - 1).astype(np.float32)


class Deferring(Agent):
    """An agent that thinks in amounts, not shares."""

    model: DeferralModel

    @abstractmethod
    def amount(self, backlog: Array, request: Array, slots_left: Array) -> Array:
        """How much to defer. `request` is a place in `model.requests`."""

    def priorities(self, obs: Array, keys: Array) -> Array:
        backlog, request = self.model.demand(obs)
        deferred = self.amount(backlog, request, self.model.horizon - self.model.stage(obs))
        size = self.model.requests[request]
        share = np.divide(deferred, size, out=np.zeros(len(obs)), where=size > 0)
        return (2 * share.clip(0, 1) - 1).astype(np.float32)[:, None]


class NoDeferral(Deferring):
    def amount(self, backlog: Array, request: Array, slots_left: Array) -> Array:
        return np.zeros(len(backlog))


class Myopic(Deferring):
    """Defers everything, which is cheapest now, except in the last step, which pays for what it defers."""

    timeless = False

    def amount(self, backlog: Array, request: Array, slots_left: Array) -> Array:
        size = self.model.requests[request]
        return np.where(slots_left > 1, size, (backlog + size) / 2 - self.model.waiting_cost / 4)


class Optimal(Deferring):
    timeless = False

    def __init__(self, model: DeferralModel) -> None:
        super().__init__(model)
        self._table = plan(model).deferred

    def amount(self, backlog: Array, request: Array, slots_left: Array) -> Array:
        entry = np.minimum(slots_left, len(self._table)) - 1
        return deferral.on_grid(self._table, self.model.largest, backlog, entry, request)


class Steady(Deferring):
    """Follows a policy that ignores the time left."""

    def __init__(self, model: DeferralModel, policy: deferral.Policy) -> None:
        super().__init__(model)
        self.policy = policy

    def amount(self, backlog: Array, request: Array, slots_left: Array) -> Array:
        return self.policy(backlog, request)


def approximate(model: DeferralModel) -> Agent:
    return Steady(model, deferral_rules.approximate_policy(model.requests, model.first_request, model.waiting_cost))


def stationary(model: DeferralModel) -> Agent:
    if deferral_rules.has_closed_form(model.transitions):
        return approximate(model)  # with one size, it is Theorem 3.1 itself
    return Steady(model, deferral.stationary_policy(model.requests, model.transitions, model.waiting_cost))


def nash(model: DeferralModel) -> Agent:
    return Steady(model, deferral_rules.nash_policy(model.requests, model.transitions, model.waiting_cost))


@inlined
def nearest(shares: Array, share: float) -> int:
    found = 0
    for i in range(1, len(shares)):
        found = i if abs(shares[i] - share) < abs(shares[found] - share) else found
    return found


__getattr__ = moved.attributes(__name__, {"baselines.families.deferral": "Deferrals RequestLuck"})
