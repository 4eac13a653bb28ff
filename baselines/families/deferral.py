"""The record of deferred service."""

from functools import cached_property
from typing import NoReturn

import numpy as np

from baselines.agents.deferral import (
    Myopic,
    NoDeferral,
    Optimal,
    RandomShare,
    approximate,
    nash,
    nearest,
    plan,
    stationary,
)
from baselines.families.family import Family, Hindsight, Recipe
from baselines.families.luck import Luck
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.compiled import kernel
from rmab_envs.core.types import Array
from rmab_envs.deferral import DeferralModel


@kernel
def _surprises(
    costs: Array, expected: Array, shares: Array, before: Array, after: Array, left: Array, out: Array
) -> None:
    """The expected cost of the steps that are `left` after each step, less that with the request that came."""
    cells = costs.shape[2] - 1
    for i in range(len(out)):
        entry, place = min(max(left[i], 1), len(costs)) - 1, np.float64(after[i, 0]) * cells
        cell = min(max(int(place), 0), cells - 1)
        usual, found = expected[entry, nearest(shares, before[i, 1])], costs[entry, nearest(shares, after[i, 1])]
        low, high = usual[cell] - found[cell], usual[cell + 1] - found[cell + 1]
        out[i] = (low + (high - low) * (place - cell)) * (left[i] > 0)


class RequestLuck(Luck):
    """The optimum's value after each request, less its expectation before the request was known."""

    def __init__(self, model: DeferralModel) -> None:
        self.model, self._costs = model, plan(model).surprise
        self._expected = model.transitions @ self._costs

    def terms(self, before: Array, served: Array, after: Array, stages: Array) -> Array:
        model, out = self.model, np.empty(len(stages))
        _surprises(
            self._costs, self._expected, model.requests / model.largest, before, after, model.horizon - 1 - stages, out
        )
        return model.discount * out

    def closing(self, returns: Array, first: Array, last: Array, lengths: Array) -> Array:
        costs = self._costs[-1, :, 0]
        return self.model.first_request @ costs - costs[self.model.demand(first)[1]]


class Deferrals(Family):
    """There are no arms, and no budget to relax: the bound is the optimum plus the solver's proven error."""

    model = DeferralModel

    @cached_property
    def agents(self) -> dict[str, Recipe]:
        builders = {
            "random": RandomShare,
            "myopic": Myopic,
            "no-deferral": NoDeferral,
            "approximate": approximate,
            "nash": nash,
            "stationary": stationary,
            "optimal": Optimal,
        }
        return {name: Recipe(build, needs_arms=False) for name, build in builders.items()}  # type: ignore[arg-type]

    def optimum(self, model: DeferralModel) -> float:
        return -plan(model).cost

    def optimum_work(self, model: DeferralModel) -> float:
        return 0

    def bound(self, model: DeferralModel, tightest: bool) -> float:
        return plan(model).error - plan(model).cost

    def check_relaxed(self, model: DeferralModel) -> NoReturn:
        raise NotApplicableError(
            "service deferral has no arms and no budget to relax: its bound comes from its exact optimum"
        )

    def luck(self, model: DeferralModel) -> Luck:
        return RequestLuck(model)

    def hindsight(self, model: DeferralModel) -> Hindsight:
        return Hindsight(self.bound(model, True))
