"""Backward induction and the forward pass for single arms, when activity has a price instead of a budget."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from baselines.solvers import induction_kernels as kernels
from baselines.solvers.memo import memoised
from rmab_envs import moved
from rmab_envs.core.arms import Bandit
from rmab_envs.core.threads import in_threads, thread_count
from rmab_envs.core.types import Array

T = TypeVar("T")
_THREADED = 1e6  # the work from which threads repay
_NO_STEPS = np.arange(0)


class ArmValues(NamedTuple):
    """An arm's best values under multipliers, by step, level and state."""

    values: Array  # (horizon + 1, levels, S)
    advantage: Array  # (horizon, levels, S): active less passive, before this step's multiplier is paid


class ArmPolicy(NamedTuple):
    """A share of the arms, each of which acts when its advantage is above the multiplier."""

    share: float
    multiplier: Array
    width: float


class Induction:
    """The passes over the steps for one bandit. It keeps no table, so it costs little memory.

    A `multiplier` is `(horizon, levels)`. For `backward` it may be `(horizon, levels, Z)`, for `Z` equally likely
    values, of which the arm learns one as it acts. With a `width`, each value is spread uniformly over that much either
    way, which smooths the bound.

    Attributes:
        weights: `(horizon, levels)`: the discount of each step times the chance of each level.
        allowance: The same times the budget.
        work: About how long both passes take, in the time for one state of an arm that moves for certain.
    """

    def __init__(self, bandit: Bandit) -> None:
        self.shape = bandit.shape
        self.first = np.outer(bandit.first_level, bandit.initial)
        self.weights = bandit.discount ** np.arange(len(bandit.phase))[:, None] * bandit.level_laws
        self.allowance = self.weights * bandit.budget[:, None]
        self._pieces = kernels.pieces(bandit)
        self.work = kernels.work(self._pieces)
        self._backward_chain = np.array(bandit.discount * bandit.chain, float, order="C")
        self._forward_chain = np.array(self._backward_chain.T, order="C")
        self._all_steps = np.arange(self.shape[0])

    def _each(self, solve: Callable[[kernels.Piece, Array], T]) -> list[T]:
        """`solve(piece, scratch)` for each piece."""
        found: list[Any] = [None] * len(self._pieces)
        threads = min(thread_count(), len(found)) if self.work > _THREADED else 1

        def share(thread: int) -> None:
            for i, piece in list(enumerate(self._pieces))[thread::threads]:
                found[i] = solve(piece, np.empty((3, self.shape[1], piece.n_targets)))

        in_threads(share, range(threads), threads)
        return found

    def _prices(self, multiplier: Array, width: float) -> kernels.Prices:
        multiplier = np.atleast_3d(multiplier)
        full = np.broadcast_to(multiplier, (*self.shape[:2], multiplier.shape[2]))
        return kernels.Prices(np.array(full, float, order="C"), float(width), kernels.steepness(width))

    def _rows(self, steps: Array) -> Array:
        """Each step's row in a table of the given `steps`. All other steps get the row past the last."""
        rows = np.full(self.shape[0], len(steps))
        rows[steps] = np.arange(len(steps))
        return rows

    def _backward(self, multiplier: Array, width: float, values: Array, steps: Array) -> Array:
        """Fill `values` for as many of the first steps as it holds, and return the advantages at `steps`."""
        advantage = np.empty((len(steps) + 1, *self.shape[1:]))
        prices = self._prices(multiplier, width)
        rows = self._rows(steps)

        def solve(piece: kernels.Piece, scratch: Array) -> None:
            tables = kernels.ValueTables(values, advantage, rows, piece.first)
            kernels.backward(piece, self._backward_chain, prices, tables, scratch)

        self._each(solve)
        return advantage[:-1]

    def backward(self, multiplier: Array, width: float = 0.0) -> ArmValues:
        """The values and the advantages at all steps."""
        values = np.zeros((self.shape[0] + 1, *self.shape[1:]))
        return ArmValues(values, self._backward(multiplier, width, values, self._all_steps))

    def advantage(self, multiplier: Array, steps: Array | None = None, width: float = 0.0) -> Array:
        """The same advantages without the values, at all steps or at some."""
        return self._backward(multiplier, width, np.empty((0, 1, 1)), self._all_steps if steps is None else steps)

    def bound(self, multiplier: Array) -> float:
        """The arms' values under the multipliers, plus the price of the whole budget."""
        values = np.empty((1, *self.shape[1:]))
        self._backward(multiplier, 0.0, values, _NO_STEPS)
        return float((self.first * values[0]).sum() + (multiplier * self.allowance).sum())

    def _both_passes(
        self, policy: ArmPolicy, steps: Array, arms: Array, active: Array, spare: list[Array]
    ) -> tuple[float, Array]:
        """The arms' value, and the budget that they spend by step and level.

        Their numbers at `steps` are added to `arms` and `active`. `spare` keeps scratch tables between calls.
        """
        horizon, n_levels, _ = self.shape
        prices = self._prices(policy.multiplier, policy.width)
        rows = self._rows(steps)
        widest = max(len(piece.ready) for piece in self._pieces)

        def solve(piece: kernels.Piece, scratch: Array) -> tuple[float, Array]:
            try:
                advantage = spare.pop()
            except IndexError:
                advantage = np.empty((horizon, n_levels, widest))
            first = self.first[:, piece.first : piece.first + len(piece.ready)]
            values = np.empty((1, *first.shape))
            tables = kernels.ValueTables(values, advantage, self._all_steps, 0)
            kernels.backward(piece, self._backward_chain, prices, tables, scratch)

            scratch[0, :, : first.shape[1]] = policy.share * first
            counts = kernels.CountTables(np.empty((horizon, n_levels)), arms, active, rows)
            kernels.forward(piece, self._forward_chain, prices, advantage, counts, scratch)
            spare.append(advantage)
            return (first * values[0]).sum(), counts.spent

        values, spent = zip(*self._each(solve), strict=True)
        return float(sum(values)), np.sum(spent, axis=0)

    def dual(self) -> Callable[[Array, float], tuple[float, Array]]:
        """The function from multipliers and a width to the smoothed `bound` and its slope."""
        spare: list[Array] = []
        nothing = np.empty((0, 1, 1), np.float32)

        def evaluate(multiplier: Array, width: float) -> tuple[float, Array]:
            value, spent = self._both_passes(ArmPolicy(1.0, multiplier, width), _NO_STEPS, nothing, nothing, spare)
            return value + float((multiplier * self.allowance).sum()), self.allowance - spent

        return evaluate

    def forward(self, policies: Sequence[ArmPolicy], steps: Array | None = None) -> tuple[Array, Array]:
        """The discounted expected numbers of arms, and of active arms, by step, level and state, in float32."""
        steps = self._all_steps if steps is None else steps
        arms = np.zeros((len(steps), *self.shape[1:]), np.float32)
        active = np.zeros(arms.shape, np.float32)
        spare: list[Array] = []
        for policy in policies:
            self._both_passes(policy, steps, arms, active, spare)
        return arms, active


induction = memoised(Induction)


def premium(bandit: Bandit, solved: ArmValues) -> Array:
    """By how much an arm's value exceeds that of resting now, at each step, level and state."""
    resting = np.empty(solved.advantage.shape)
    for step, later in enumerate(solved.values[1:]):
        expected = bandit.law(step) @ (bandit.discount * bandit.chain @ later).T
        resting[step] = bandit.rewards[bandit.phase[step], 0] + expected[bandit.outcome[0]].T
    return solved.values[:-1] - resting


__getattr__ = moved.attributes(__name__, renamed={"Policy": "ArmPolicy", "Taxed": "ArmValues"})
