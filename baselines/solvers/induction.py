"""Backward and forward passes over one arm's stages, when activity is taxed instead of rationed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from baselines.solvers import induction_kernels as passes
from baselines.solvers.memo import memoised
from rmab_envs.core.arms import Bandit
from rmab_envs.core.threads import in_threads, thread_count
from rmab_envs.core.types import Array

T = TypeVar("T")
_THREADED = 1e6  # the work from which threads repay


class Taxed(NamedTuple):
    """An arm's best values under a tax, by stage, level and state."""

    values: Array  # (horizon + 1, levels, S)
    advantage: Array  # (horizon, levels, S): active less passive, before this stage's tax


Policy = tuple[float, Array, float]  # a share of the arms, the taxes that they follow, and the width of those


class Induction:
    """The passes for one bandit. It keeps no table, so it costs little memory.

    `taxes` is `(horizon, levels)`. For `backward` it may be `(horizon, levels, Z)`, for `Z` equally likely taxes, of
    which the arm learns one as it acts. With a `width`, each tax is spread uniformly over that much either way.
    """

    def __init__(self, bandit: Bandit) -> None:
        self.shape, self.first = bandit.shape, np.outer(bandit.first_level, bandit.initial)
        self.weights = bandit.discount ** np.arange(len(bandit.phase))[:, None] * bandit.level_laws
        self.allowance = self.weights * bandit.budget[:, None]
        self._pieces, chain = passes.pieces(bandit), bandit.discount * bandit.chain
        self._chains = [np.array(each, float, order="C") for each in (chain, chain.T)]
        self.work = passes.work(self._pieces)
        self._every = np.arange(self.shape[0])

    def _each(self, solve: Callable[[passes.Piece, Array], T]) -> list[T]:
        """`solve(piece, room to work in)` for each piece."""
        found: list[Any] = [None] * len(self._pieces)
        threads = min(thread_count(), len(found)) if self.work > _THREADED else 1

        def share(turn: int) -> None:
            for i, piece in list(enumerate(self._pieces))[turn::threads]:
                found[i] = solve(piece, np.empty((3, self.shape[1], piece.places)))

        in_threads(share, range(threads), threads)
        return found

    def _checked(self, taxes: Array) -> Array:
        taxes = np.atleast_3d(taxes)
        return np.array(np.broadcast_to(taxes, (*self.shape[:2], taxes.shape[2])), float, order="C")

    def _slots(self, stages: Array) -> Array:
        """Each stage's place among `stages`, or else the place past them."""
        slots = np.full(self.shape[0], len(stages))
        slots[stages] = np.arange(len(stages))
        return slots

    def _backward(self, taxes: Array, width: float, values: Array, stages: Array) -> Array:
        advantage, taxes, slots = (
            np.empty((len(stages) + 1, *self.shape[1:])),
            self._checked(taxes),
            self._slots(stages),
        )
        rules = (self._chains[0], taxes, float(width), passes.steepness(width))
        self._each(lambda piece, work: passes.backward(piece, *rules, (values, advantage, slots, piece.first), work))
        return advantage[:-1]

    def backward(self, taxes: Array, width: float = 0.0) -> Taxed:
        values = np.zeros((self.shape[0] + 1, *self.shape[1:]))
        return Taxed(values, self._backward(taxes, width, values, self._every))

    def advantage(self, taxes: Array, stages: Array | None = None, width: float = 0.0) -> Array:
        """The same advantage without the values, at all stages or at some."""
        return self._backward(taxes, width, np.empty((0, 1, 1)), self._every if stages is None else stages)

    def bound(self, taxes: Array) -> float:
        """The arms' taxed values, plus the tax on the whole budget."""
        self._backward(taxes, 0.0, values := np.empty((1, *self.shape[1:])), self._every[:0])
        return float((self.first * values[0]).sum() + (taxes * self.allowance).sum())

    def _both(self, policy: Policy, stages: Array, tables: Any, spare: list[Array]) -> tuple[float, Array]:
        """The arms' taxed value and their activity. The arms at `stages` are added to `tables`."""
        (share, taxes, width), (horizon, n_levels, _), slots = policy, self.shape, self._slots(stages)
        taxes, steep = self._checked(taxes), passes.steepness(width)
        widest = max(len(piece.ready) for piece in self._pieces)

        def solve(piece: passes.Piece, work: Array) -> tuple[float, Array]:
            try:
                advantage = spare.pop()
            except IndexError:
                advantage = np.empty((horizon, n_levels, widest))
            first = self.first[:, piece.first : piece.first + len(piece.ready)]
            values, spent = np.empty((1, *first.shape)), np.empty((horizon, n_levels))
            passes.backward(
                piece, self._chains[0], taxes, float(width), steep, (values, advantage, self._every, 0), work
            )
            work[0, :, : first.shape[1]] = share * first
            passes.forward(piece, self._chains[1], taxes, steep, advantage, (spent, *tables, slots), work)
            spare.append(advantage)
            return (first * values[0]).sum(), spent

        values, spent = zip(*self._each(solve), strict=True)
        return float(sum(values)), np.sum(spent, axis=0)

    def dual(self) -> Callable[[Array, float], tuple[float, Array]]:
        """From taxes and a width to the smoothed `bound` and its slope. It keeps its room to work in between calls."""
        spare: list[Array] = []

        def evaluate(taxes: Array, width: float) -> tuple[float, Array]:
            value, spent = self._both((1.0, taxes, width), self._every[:0], np.empty((2, 0, 1, 1), np.float32), spare)
            return value + float((taxes * self.allowance).sum()), self.allowance - spent

        return evaluate

    def forward(self, policies: Sequence[Policy], stages: Array | None = None) -> tuple[Array, Array]:
        """The discounted expected numbers of arms, and of active arms, by stage, level and state, in float32."""
        stages, spare = self._every if stages is None else stages, list[Array]()
        present, active = (np.zeros((len(stages), *self.shape[1:]), np.float32) for _ in range(2))
        for policy in policies:
            self._both(policy, stages, (present, active), spare)
        return present, active


induction = memoised(Induction)


def premium(bandit: Bandit, taxed: Taxed) -> Array:
    """What an arm's value exceeds that of resting by, at each stage, level and state."""
    resting = np.empty(taxed.advantage.shape)
    for t, later in enumerate(taxed.values[1:]):
        expected = bandit.law(t) @ (bandit.discount * bandit.chain @ later).T
        resting[t] = bandit.rewards[bandit.phase[t], 0] + expected[bandit.outcome[0]].T
    return taxed.values[:-1] - resting
