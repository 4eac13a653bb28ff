"""The solved Lagrangian relaxation. The bound, the Lagrangian agents, luck and the hindsight bound all read from it."""

import copy
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from baselines.solvers import regret
from baselines.solvers.induction import ArmPolicy, ArmValues, induction
from rmab_envs.core import checks
from rmab_envs.core.arms import Bandit
from rmab_envs.core.types import Array

if TYPE_CHECKING:
    import pandas as pd

#: Gives the discounted expected numbers of all arms, and of the active arms, at all steps or at the given ones.
Measures = Callable[..., tuple[Array, Array]]
_UNVISITED = 1e-7  # a state with less than this share of a step's arms holds only a solver's error


def tell_apart(kind: Array, columns: Iterable[Array]) -> bool:
    """Whether all states of a kind differ in some of these columns."""
    groups = kind
    for column in columns:
        values, codes = np.unique(column, return_inverse=True)
        _, groups = np.unique(groups * len(values) + codes, return_inverse=True)
    return bool(groups.max() == len(kind) - 1)


def state_columns(blocks: Array, features: Mapping[str, Array]) -> dict[str, Array]:
    """The columns of `Relaxation.states`. `blocks` has the first state of each kind, and then the number of states."""
    kind = np.repeat(np.arange(len(blocks) - 1), np.diff(blocks))
    if features and tell_apart(kind, features.values()):
        return {"kind": kind, **features}
    return {"kind": kind, "state": np.arange(len(kind)) - blocks[kind], **features}


class Relaxation:
    """The arms' separate problems, solved under Lagrange multipliers on the budget.

    `relax(env)` returns one. Any multipliers give a bound. The tables by step, level and state may be large, so each is
    made when it is first needed. The arrays that you are given are copies, so you may change them.

    Args:
        bandit: The arms and their budget.
        multiplier: `(horizon, levels)`: the price of one unit of the budget.
        bound: The bound at that price, if it is known already.
        measures: How the relaxed optimum spreads the arms. By default an arm acts if that is worth more than the price.
        width: How far each multiplier was smoothed while the `measures` were found.
        inflow: `(horizon, levels)`: the expected value of arms that arrive as a step begins, beside those of `bandit`.
        features: What describes each state, as arrays by name. By default it is the state's number within its kind.

    Attributes:
        bound: An upper bound on the expected return of every policy.
    """

    def __init__(
        self,
        bandit: Bandit,
        multiplier: Array,
        bound: float | None = None,
        measures: Measures | None = None,
        width: float = 0.0,
        inflow: Array | None = None,
        features: Mapping[str, Array] | None = None,
    ) -> None:
        self.bandit = copy.copy(bandit)  # it shares the arrays. A memoised result must not keep its argument alive.
        self.induction = induction(bandit)
        self._features = features or {}
        self._multipliers = np.array(multiplier, float, order="C")[:, :, None]
        self.width = width
        self.inflow = np.zeros(multiplier.shape) if inflow is None else inflow
        if bound is None:
            bound = self.induction.bound(multiplier) + float((self.induction.weights * self.inflow).sum())
        self.bound = bound
        self.measures = measures or partial(self.induction.forward, [ArmPolicy(1.0, multiplier, width)])

    def described(self, features: Mapping[str, Array]) -> "Relaxation":
        """The same solution with these features of its states. It shares no table with this one."""
        return Relaxation(
            self.bandit, self.multiplier, self.bound, self.measures, self.width, self.inflow.copy(), features
        )

    @property
    def multipliers(self) -> Array:
        """`(horizon, levels, budgets)`: the price of one unit of each budget.

        Each is in the money of its own step, and so not discounted. It can be negative only where arms may not idle.
        """
        return self._multipliers.copy()

    @property
    def states(self) -> "pd.DataFrame":
        """A table with a row for each state, in the order of the states in `q_values` and `occupancy`.

        The column `kind` numbers the kinds of arm: arms of one kind have the same transitions and rewards. The other
        columns are the state's features in their own units, which `relax` lists. Where those do not tell all states
        of a kind apart, the column `state` has the state's number within its kind.
        """
        import pandas as pd

        return pd.DataFrame(state_columns(self.bandit.blocks, self._features), copy=True)

    @property
    def multiplier(self) -> Array:
        """`(horizon, levels)`: the multipliers of the only budget."""
        return self._multipliers[:, :, 0]

    @cached_property
    def arm_values(self) -> ArmValues:
        """One arm's best values under the multipliers, and its advantages of acting."""
        return self.induction.backward(self.multiplier)

    def priorities(self) -> Array:
        """A new table of the advantages of acting. Those within the width of the multiplier are tied with it."""
        table = self.induction.advantage(self.multiplier, width=self.width)
        for advantage, multiplier in zip(table, self._multipliers, strict=True):
            np.copyto(advantage, multiplier, where=np.abs(advantage - multiplier) < self.width)
        return table

    def q_values(self, step: int) -> Array:
        """What each action is worth to one arm from this step on, after the multipliers are paid.

        Args:
            step: The time step, from 0.

        Returns:
            `(levels, states, actions)`, in the money of that step. Action 0 rests, and action 1 acts.
        """
        step = self._checked(step)
        values, advantage = self.arm_values
        surplus = advantage[step] - self._multipliers[step]
        resting = values[step] - self.bandit.ready * surplus.clip(min=0)
        return np.stack([resting, resting + surplus], axis=2)

    def occupancy(self, step: int) -> Array:
        """The occupancy measure of the relaxed optimum, which keeps to the budget only on average.

        Args:
            step: The time step, from 0.

        Returns:
            `(levels, states, actions)`: expected numbers of arms, not discounted. They add up to the number of arms,
            so each level's entries are weighted by its chance.
        """
        return self._occupancy[self._checked(step)].copy()

    def _checked(self, step: int) -> int:
        return checks.integer("step", step, 0, len(self._multipliers) - 1)

    def activity(self, elsewhere: Array | float) -> Array:
        """By step, level and state: the share of the arms that act, or `elsewhere` in a state that none reaches."""
        arms, active = self.measures()
        visited = arms > _UNVISITED * arms.sum(axis=(1, 2), keepdims=True)
        np.divide(active, arms, out=active, where=visited)
        np.copyto(active, elsewhere, where=~visited)
        return active

    @cached_property
    def _occupancy(self) -> Array:
        """Follows the arms forward, since the discounted measures lose their precision at late steps."""
        bandit = self.bandit
        activity = self.activity((self.arm_values.advantage > self._multipliers) * bandit.ready.astype(float))
        table = np.empty((*bandit.shape, 2))
        arms = np.outer(bandit.first_level, bandit.initial)
        for step, acting in enumerate(activity):
            table[step] = np.stack([arms - arms * acting, arms * acting], axis=2)
            sent = [np.bincount(bandit.outcome.T.ravel(), row.ravel(), bandit.n_outcomes) for row in table[step]]
            arms = bandit.chain.T @ (np.array(sent) @ bandit.law(step))
        return table

    @cached_property
    def budget(self) -> Array:
        """`(horizon,)`, as floats for the kernels."""
        return self.bandit.budget.astype(float)

    def regrets(self, situation: tuple[Array, ...], served: Array) -> Array:
        """The regret of each row's step. Its step, level and states must lie within the tables."""
        return regret.regrets(self.arm_values.advantage, self.multiplier, self.budget, situation, served)

    @cached_property
    def _beside_the_arms(self) -> Array:
        """`(horizon + 1, levels)`: the value of the budget and of the inflow that are still to come."""
        onward = self.bandit.discount * self.bandit.chain
        horizon, n_levels = self.multiplier.shape
        arriving = np.vstack([self.inflow, np.zeros(n_levels)])
        value = np.zeros((horizon + 1, n_levels))
        for step in reversed(range(horizon)):
            value[step] = self.multiplier[step] * self.budget[step] + onward @ (arriving[step + 1] + value[step + 1])
        return value

    def remaining_bound(self, steps: Array, levels: Array, states: Array) -> Array:
        """The bound on what each row can earn from its step on."""
        arms = self.arm_values.values[steps[:, None], levels[:, None], states].sum(axis=1)
        return arms + self._beside_the_arms[steps, levels]
