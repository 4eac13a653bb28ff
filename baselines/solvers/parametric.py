"""Follows an arm's optimal policy as the multiplier rises, and gauges the rounding. Floats or `Decimal`s will do."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from rmab_envs.core.compiled import compiled
from rmab_envs.core.types import Array

_BLOCK = 64  # rank-one updates that are put off, then applied as one matrix product


class Sweep(NamedTuple):
    """Rounding may have grown by the square of `growth`. The indices are whole unless one of the last two is set."""

    indices: Array
    growth: float
    witness: tuple[int, float] | None = None  # a passive state that regains an advantage, and at which multiplier
    singular: Array | None = None  # the active states of a policy whose equations could not be solved


@compiled
def _next_switch(terms: Array, active: Array, multiplier: Any, noise: Any, slack: Any) -> tuple[int, Any, int]:
    """The active state whose advantage `gain - multiplier * work` next falls to 0, and the multiplier at which it does.

    Also the first passive state to regain an advantage before then. -1 stands for none.
    """
    gain, work, gain_size, work_size = terms[0], terms[1], terms[2], terms[3]
    state, turn = -1, np.inf
    for i in range(len(gain)):
        if active[i] and work[i] >= -noise * work_size[i]:
            if work[i] > noise * work_size[i]:
                at = gain[i] / work[i]
            elif multiplier > -np.inf and gain[i] - multiplier * work[i] <= noise * (
                gain_size[i] + abs(multiplier) * work_size[i]
            ):
                at = multiplier  # both actions are as good over a whole range of multipliers
            else:
                continue
            if at < turn:
                state, turn = i, at
    turn = max(turn, multiplier)
    witness, earliest = -1, np.inf
    for i in range(len(gain)):
        rising = not active[i] and work[i] < -noise * work_size[i] and gain[i] / work[i] < earliest
        if rising and (
            state < 0
            or gain[i] - turn * work[i] > slack * (1 - work[i]) + noise * (gain_size[i] + abs(turn) * work_size[i])
        ):
            witness, earliest = i, gain[i] / work[i]
    return state, turn, witness


@compiled
def _switch(terms: Array, column: Array, state: int, left: Array) -> Any:
    """Turn `state` passive. Write the left factor of the change in `X`, and return its largest entry."""
    pivot, gain, work = 1 + column[state], terms[0, state], terms[1, state]
    largest = abs(1 / pivot)
    for i in range(len(column)):
        left[i] = column[i] / pivot
        largest = max(largest, abs(left[i]))
        terms[0, i] -= gain * left[i]
        terms[1, i] -= work * left[i]
        terms[2, i] += abs(gain * left[i])
        terms[3, i] += abs(work * left[i])
    return largest


def _solved(system: Array, sides: Array, noise: Any) -> tuple[Array, Any]:
    """`inv(system) @ sides` and the least pivot, unless that is down to `noise`. Overwrites both."""
    if system.dtype != object:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", linalg.LinAlgWarning)
            factors = linalg.lu_factor(system, overwrite_a=True, check_finite=False)
        least = np.abs(factors[0].diagonal()).min()
        return linalg.lu_solve(factors, sides, overwrite_b=True, check_finite=False) if least > noise else sides, least
    table, least = np.hstack([system, sides]), np.inf
    for i in range(len(table)):
        best = i + np.abs(table[i:, i]).argmax()
        table[[i, best]] = table[[best, i]]
        if (least := min(least, abs(table[i, i]))) <= noise:
            break
        row = table[i, i:] / table[i, i]
        table[:, i:] -= np.outer(table[:, i], row)
        table[i, i:] = row
    return table[:, len(table) :], least


def sweep(P0: Array, P1: Array, R0: Array, R1: Array, discount: Any, noise: Any, slack: Any) -> Sweep:
    """Raise the multiplier from minus infinity, and turn states passive one at a time. Overwrites `P0` and `P1`.

    With `A = I - discount * P` for the present policy, `X = discount * (P1 - P0) @ inv(A)` says how a
    reward in one state moves the advantage of another. A switch changes one row of `A`, so it changes
    `X` by a rank-one term. A constant added to `A` leaves `X` alone, and keeps `A` regular at discount 1.

    A sum counts as zero up to `noise` times the size of its terms. A regained advantage must also exceed `slack`.
    """
    size = len(R0)
    next_switch, switch = (getattr(f, "py_func", f) if R0.dtype == object else f for f in (_next_switch, _switch))
    indices, active, multiplier = np.full(size, np.inf), np.ones(size, bool), -np.inf
    difference = np.subtract(P1, P0, out=P0)
    difference *= discount
    system = np.multiply(P1, -discount, out=P1)
    system += discount / size
    system.flat[:: size + 1] += 1
    columns, least = _solved(system.T, difference.T, noise)  # X, transposed
    if least <= noise:
        return Sweep(indices, np.inf, singular=active)
    ones, growth = np.ones_like(R0), max(1 / least, columns.max(), -columns.min())
    terms = np.array([R1 - R0 + R1 @ columns, ones, np.abs(R1 - R0) + np.abs(R1) @ np.abs(columns), ones])

    kept = np.arange(size)  # the states whose columns of X are still needed
    while True:
        lefts, rights = np.empty((_BLOCK, size), R0.dtype), np.empty((_BLOCK, len(kept)), R0.dtype)
        for k in range(_BLOCK):
            state, multiplier, witness = next_switch(terms, active, multiplier, noise, slack)
            if witness < 0 <= state:
                indices[state], active[state] = multiplier, False
            if witness >= 0 or state < 0 or not active.any():
                regained = None if witness < 0 else (witness, float(terms[0, witness] / terms[1, witness]))
                return Sweep(indices, float(max(growth, terms[3].max())), regained)
            place = kept.searchsorted(state)
            column = columns[place] - rights[:k, place] @ lefts[:k]
            rights[k] = columns[:, state] - lefts[:k, state] @ rights[:k]
            if abs(1 + column[state]) <= noise:
                return Sweep(indices, np.inf, singular=active)
            growth = max(growth, switch(terms, column, state, lefts[k]))
        still = active[kept]
        columns, kept = np.ascontiguousarray(columns[still]), kept[still]
        columns -= rights[:, still].T @ lefts
