"""Whittle and Gittins indices of one arm."""

import decimal
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from baselines.solvers.parametric import _BLOCK, Sweep, _next_switch, sweep  # noqa: F401 (it was released here)
from rmab_envs.core import checks
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.types import Array

MAX_STATES = 10_000
_TRUSTED, _AGREED = 1e-8, 1e-5  # the error at which a result stands alone; by which two in floats may differ
_OTHER = 0.7**0.5  # a unit in which rewards round differently
_DIGITS = {60: 200, 150: 160, 400: 160}  # of decimal arithmetic, and the states that it takes on in some seconds


class NotIndexableError(NotApplicableError):
    """The arm has no Whittle index: as the price on acting rises, one state turns passive and then active again.

    Attributes:
        state: That state.
        passive_at: The price at which it turns passive.
        active_at: The price past which it is active again.
        arm: Which of several arms it is, or `None`.
    """

    advice = ""
    arm: int | None = None  # which of several

    def __init__(self, state: int, passive_at: float, active_at: float) -> None:
        super().__init__(state, passive_at, active_at)
        self.state, self.passive_at, self.active_at = state, passive_at, active_at

    def __str__(self) -> str:
        return (
            f"{'the arm' if self.arm is None else f'arm {self.arm}'} is not indexable: "
            f"state {self.state} turns passive at a multiplier of {self.passive_at:.6g}, "
            f"but active again past {self.active_at:.6g}{self.advice}"
        )


def _checked(matrices: dict[str, Any], rewards: dict[str, Any]) -> list[Array]:
    first = next(iter(matrices.values()))
    rows = first.shape[:1] if hasattr(first, "shape") else [len(first) if hasattr(first, "__len__") else 1]
    checks.within("the number of states", rows, MAX_STATES)
    arrays: list[Array] = []
    for name, value in matrices.items():
        arrays.append(checks.stochastic(name, value, size=len(arrays[0]) if arrays else None))
    for name, value in rewards.items():
        arrays.append(checks.numbers(name, value, [1]))
        if len(arrays[-1]) != len(arrays[0]):
            raise ValueError(f"{name} must have a reward for each of {len(arrays[0])} states; got {len(arrays[-1])}")
    return arrays


class MultichainError(NotApplicableError):
    """The average reward depends on the first state, so it defines no index."""

    def __str__(self) -> str:
        return "discount=1 needs each policy to have one recurrent class, and one has several: use a discount below 1"


class RoundingError(NotApplicableError):
    """The arm is too ill-conditioned for its size."""

    def __str__(self) -> str:
        return (
            "rounding swamps the indices of this arm: use a discount further below 1, rewards that span fewer "
            f"orders of magnitude, or at most {min(_DIGITS.values())} states"
        )


def _recurrent_classes(moves: Array) -> int:
    count, label = sparse.csgraph.connected_components(sparse.csr_array(moves), connection="strong")
    origin, target = np.nonzero(moves)
    return count - len(np.unique(label[origin][label[origin] != label[target]]))


def _usual_size(rewards: Array) -> tuple[float, float]:
    """The largest size of a reward, but for any that stand far above the rest; and how far above it those are."""
    sizes = np.unique(np.abs(rewards))
    sizes = sizes[sizes > 1e-14 * sizes[-1]] if sizes[-1] else np.ones(1)
    below = sizes[:-1][sizes[1:] > 1e4 * sizes[:-1]]
    usual = below[-1] if len(below) else sizes[-1]
    return float(usual), float(sizes[-1] / usual)


def _agree(first: Sweep, second: Sweep, unit: float) -> bool:
    """Whether two sweeps, the second over the states in reverse and in another unit, end alike."""
    ours, theirs = (
        [each.witness[1]] if each.witness else each.indices[::step] for each, step in ((first, 1), (second, -1))
    )
    alike = second.singular is None and bool(first.witness) == bool(second.witness)
    return alike and np.allclose(ours, np.divide(theirs, _OTHER), rtol=_AGREED, atol=_AGREED * unit)


def _reliable_sweep(arm: Callable[[], list[Array]], discount: float) -> Sweep:
    """Sweep in floats. If rounding may matter, again with other rounding; if it does, with more and more digits."""

    def centred(P0: Array, P1: Array, R0: Array, R1: Array) -> tuple[Array, Array, Array, Array]:
        middle = np.sort(R0)[len(R0) // 2]
        return P0, P1, R0 - middle, R1 - middle

    def stands(found: Sweep, digits: int) -> bool:
        if found.singular is not None and discount == 1:
            passive, active, *_ = arm()
            if _recurrent_classes(np.where(found.singular[:, None], active, passive)) > 1:
                raise MultichainError
        allowed = _TRUSTED / (1000 if found.witness else 1)
        return 2 * math.log10(found.growth) + math.log10(span / allowed) < digits

    arrays = centred(*arm())
    unit, span = _usual_size(np.concatenate(arrays[2:]))
    slack = 1e-9 * unit
    found = sweep(*arrays, discount, 1e-13, slack)
    del arrays
    if stands(found, 16):
        return found
    if found.growth < 1e6 and (stands(found, 21) or len(found.indices) > max(_DIGITS.values())):
        P0, P1, R0, R1 = (np.flip(array).copy() for array in centred(*arm()))
        if _agree(found, sweep(P0, P1, _OTHER * R0, _OTHER * R1, discount, 3e-15, _OTHER * slack), unit):
            return found
    exact: Any = np.frompyfunc(decimal.Decimal, 1, 1)
    for digits in (digits for digits, most in _DIGITS.items() if len(found.indices) <= most):
        with decimal.localcontext(decimal.Context(prec=digits)):
            P0, P1, R0, R1 = map(exact, arm())
            arrays = centred(P0 / P0.sum(axis=1)[:, None], P1 / P1.sum(axis=1)[:, None], R0, R1)
            found = sweep(*arrays, exact(discount), decimal.Decimal(10) ** (5 - digits), exact(slack))
        if stands(found, digits):
            return found
    raise RoundingError


def _for_each_arm(solve: Callable[[dict, dict], Array], matrices: dict[str, Any], rewards: dict[str, Any]) -> Array:
    """Solve one arm, or a stack of them where some arrays have a first axis over the arms."""
    given = matrices | rewards
    if missing := [name for name, value in given.items() if value is None]:
        raise ValueError(f"give {' and '.join(missing)}" + ", or transitions" * (missing[-1] in matrices))
    counts = {n: len(value) for n, value in given.items() if len(checks.shape(value)) == 2 + (n in matrices)}
    if not counts:
        return solve(matrices, rewards)
    if len(set(counts.values())) > 1 or not all(counts.values()):
        raise checks.refuse("the arrays that are given for each arm", counts, "for as many arms, and one at least")
    found = []
    for arm in range(max(counts.values())):
        own = [
            {name: given[name][arm] if name in counts else given[name] for name in part} for part in (matrices, rewards)
        ]
        try:
            found.append(solve(*own))
        except NotIndexableError as error:
            error.arm = arm
            raise
        except ValueError as error:
            kind = NotApplicableError if isinstance(error, NotApplicableError) else ValueError
            raise kind(f"arm {arm}: {error}") from error
    return np.array(found)


def whittle_indices(
    P0: Any = None, P1: Any = None, R0: Any = None, R1: Any = None, discount: float = 0.95, *, transitions: Any = None
) -> Array:
    """The Whittle index of each state: the least price on acting at which resting there is optimal.

    The method follows the optimal policy exactly as that price rises, as in Gast, Gaujal and Khun, "Testing
    indexability and computing Whittle and Gittins index in subcubic time". It takes O(S³) time for S states, nearly all
    in matrix products.

    The error is at worst about 1e-5 of an index and a usual reward, and mostly far less. Where floats cannot give that,
    an arm of up to 160 states is solved in decimal arithmetic.

    Args:
        P0: The `(S, S)` transitions of a passive arm. Each of the four arrays may have a first axis over several arms.
        P1: The same for an active arm.
        R0: The `(S,)` rewards of a passive arm.
        R1: The same for an active arm.
        discount: Above 0, and at most 1. With 1 the criterion is the long-run average reward, and a state that never
            turns passive has the index `inf`.
        transitions: `P0` and `P1` in one array, of the shape `(S, 2, S)` or `(arms, S, 2, S)`.

    Returns:
        The `(S,)` indices, or `(arms, S)` for several arms.

    Raises:
        NotIndexableError: A passive state regains an advantage of more than 1e-9, relative to the rewards.
        NotApplicableError: The arm has more than 10,000 states, or rounding swamps its indices, or with `discount=1`
            its average reward depends on the first state.

    Example:
        >>> whittle_indices([[1, 0], [1, 0]], [[0, 1], [0, 1]], [0, 1], [0, 1], discount=0.5)
        array([0.5, 0.5])
    """
    if transitions is not None:
        P0, P1 = checks.by_action(P0, P1, transitions)
    solve = partial(_whittle, checks.number("discount", discount, 0, 1))
    return _for_each_arm(solve, {"P0": P0, "P1": P1}, {"R0": R0, "R1": R1})


def _whittle(discount: float, matrices: dict[str, Any], rewards: dict[str, Any]) -> Array:
    found = _reliable_sweep(partial(_checked, matrices, rewards), discount)
    if found.witness:
        raise NotIndexableError(found.witness[0], float(found.indices[found.witness[0]]), found.witness[1])
    return found.indices


def gittins_indices(P: Any = None, R: Any = None, discount: float = 0.95, *, transitions: Any = None) -> Array:
    """The Gittins index of each state: the best discounted reward for each discounted step, over stopping times.

    It is the Whittle index of an arm that stays as it is while it is passive.

    The state of the best rate has that rate as its index. It is then taken out of the chain, and the others inherit
    the reward and the time of their detours through it. No probability is ever subtracted from another, so the
    result is good to rounding however rarely a set of states is left.

    Args:
        P: The `(S, S)` transitions of an active arm, or `(arms, S, S)` for several arms.
        R: The `(S,)` rewards of an active arm, or `(arms, S)`.
        discount: Above 0, and at most 1, which gives the limit.
        transitions: In place of `P`, the transitions of both actions, as `whittle_indices` takes them. The passive
            action must leave every state as it is.

    Returns:
        The `(S,)` indices, or `(arms, S)` for several arms.
    """
    if transitions is not None:
        if P is not None:
            raise ValueError("give P or transitions, not both")
        passive, P = checks.by_action(None, None, transitions)
        if (passive != np.eye(P.shape[-1])).any():
            raise ValueError("the Gittins index needs passive arms to rest, and these move: see whittle_indices")
    return _for_each_arm(partial(_gittins, checks.number("discount", discount, 0, 1)), {"P": P}, {"R": R})


def _gittins(discount: float, matrices: dict[str, Any], rewards: dict[str, Any]) -> Array:
    moves, reward = _checked(matrices, rewards)
    moves *= discount
    totals = np.array([reward, np.ones(len(reward)), np.full(len(reward), max(1 - discount, 1e-150))])  # and the ending
    indices, kept = np.empty(len(reward)), np.arange(len(reward))
    while len(kept):
        left = np.ones(len(kept), bool)
        entering, leaving = np.empty((2, _BLOCK, len(kept)))
        for k in range(min(_BLOCK, len(kept))):
            state = np.where(left, totals[0] / totals[1], -np.inf).argmax()
            indices[kept[state]], left[state] = totals[0, state] / totals[1, state], False
            leaving[k] = (moves[state] + entering[:k, state] @ leaving[:k]) * left
            entering[k] = (moves[:, state] + leaving[:k, state] @ entering[:k]) * left
            entering[k] /= leaving[k].sum() + totals[2, state]
            totals += totals[:, [state]] * entering[k]
        moves = moves[np.ix_(left, left)] + entering[:, left].T @ leaving[:, left]
        totals, kept = totals[:, left], kept[left]
    return indices
