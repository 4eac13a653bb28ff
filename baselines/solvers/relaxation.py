"""Lagrangian relaxations of the budget: upper bounds, and the priorities that go with them.

Put a tax on activity at each stage and level, never negative if arms may idle, and pay the tax on the whole
budget back. A policy that keeps to the budget loses nothing by that, and the arms no longer interact, so the
sum of their best values bounds every policy. That is true of any taxes. Each bound here is therefore worked
out by exact backward induction at the taxes found, and does not rest on the accuracy of the search.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize, sparse
from threadpoolctl import threadpool_limits

from baselines.solvers.cutting_planes import Tangent, best_tax
from baselines.solvers.induction import Induction, induction
from baselines.solvers.memo import memoised
from baselines.solvers.occupation import Money, Program, UnsolvedError
from rmab_envs import lazy
from rmab_envs.core import waiting
from rmab_envs.core.arms import Bandit, matrix
from rmab_envs.core.types import Array

MAX_PROGRAM = 25_000  # the size up to which HiGHS is about as quick as descent, and exact
_KNOTS = 6  # of a first, coarse descent
_WORK, _MOST_WORK = 1e9, 4e9  # of one descent: as a rule, and if that leaves it fewer than 50 passes
_FIRST_STEP = 4  # of a round of descent, in widths
_SAMPLED = 2_000_000  # nodes of the stages from which a usual size is taken
_LARGEST = 1000  # usual rewards: a priority that only forbids or compels an action counts for no more

__getattr__ = lazy.attributes(__name__, {"baselines.solvers.smoothing": ["smoothed"]})  # its released path


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Taxes and their bound. The tables are `(horizon, levels, S)`, and may be large, so they are made on demand."""

    bound: float
    taxes: Array  # (horizon, levels)
    passes: Induction
    measures: Callable[..., tuple[Array, Array]]  # `present` and `active`, at all stages or at the given ones
    width: float = 0.0  # of the smoothing under which the measures were found

    @property
    def advantage(self) -> Array:
        """The priority values, active less passive. Those within the width of the tax are tied with it."""
        table = self.passes.advantage(self.taxes, width=self.width)
        for values, taxes in zip(table, self.taxes[:, :, None], strict=True):
            np.copyto(values, taxes, where=np.abs(values - taxes) < self.width)
        return table

    @property
    def present(self) -> Array:
        """The discounted expected number of arms, in the relaxed optimum."""
        return self.measures()[0]

    @property
    def active(self) -> Array:
        """The same for active arms."""
        return self.measures()[1]


@memoised
def _sample(relaxed: Relaxation) -> tuple[Array, Array, Array]:
    """All stages, or some if the tables are large; and the arms and the active arms at those."""
    horizon, *nodes = relaxed.passes.shape
    count = min(horizon, max(_SAMPLED // math.prod(nodes), 8))
    stages = np.linspace(0, horizon - 1, count).round().astype(int)
    return stages, *relaxed.measures(stages)


def scale(bandit: Bandit, relaxed: Relaxation) -> float:
    """How much a choice matters: the mean size of the priority values, over the arms that have a choice."""
    stages, present, _ = _sample(relaxed)
    weights = present * bandit.ready.astype(float)
    sizes = np.abs(relaxed.passes.advantage(relaxed.taxes, stages)).clip(max=_LARGEST * money(bandit).usual)
    return float((weights * sizes).sum() / (weights.sum() or 1)) or money(bandit).unit


def _enough(passes: Induction) -> float:
    """The relative gain for which a search does not go on. It grows with the cost of a pass."""
    return float(np.clip(2e-11 * passes.work, 2e-6, 3e-4))


@memoised
def one_tax(bandit: Bandit) -> Relaxation:
    """The best single tax: exactly, unless a pass takes long."""
    passes, ones = induction(bandit), np.ones(bandit.shape[:2])
    budget, flat = passes.allowance.sum(), 1e-12 * passes.weights.sum() * len(bandit.start_of)
    dual, precision = passes.dual(), 1e-12 if passes.work < 1e7 else _enough(passes)

    def tangent(tax: float) -> Tangent:
        waiting.report("finding the best tax")
        value, slope = dual(tax * ones, 0.0)
        return Tangent(tax, value, slope.sum())

    best, mixture = best_tax(tangent, bandit.reward_span, not bandit.allow_idle, budget, flat, precision)
    policies = [(share, point.tax * ones, 0.0) for share, point in mixture]
    return Relaxation(best.value, best.tax * ones, passes, partial(passes.forward, policies))


@memoised
def money(bandit: Bandit) -> Money:
    """The size of the rewards that a good policy earns, so that a penalty which it avoids does not count.

    The zero and the unit are 0 and 1 unless those are far off. The unit is a power of two, which rounds nothing.
    """
    stages, present, active = (part[:: max(1, len(part) // 24)] for part in _sample(one_tax(bandit)))
    rewards = np.array([bandit.reward(stage) for stage in stages])
    weights = np.stack([(present - active) * (active < (1 - 1e-6) * present), active], axis=2).astype(float)
    weights[weights < 1e-14 * weights.max()] = 0
    mean = float(np.average(rewards, weights=weights))
    spread = float(np.average(np.abs(rewards - mean), weights=weights))
    usual = spread if spread > 1e-12 * abs(mean) else float(np.ptp(rewards)) or 1.0
    return Money(mean if abs(mean) > 256 * usual else 0.0, 2.0 ** (12 * round(np.log2(usual) / 12)), usual)


def _basis(bandit: Bandit, knots: int, by_level: bool, by_phase: bool = False) -> sparse.csr_array:
    """From taxes at so many evenly spaced stages to those of each stage and level, by straight lines between them."""
    horizon, n_levels, _ = bandit.shape
    before, share = np.divmod(np.arange(horizon) * (knots - 1), max(horizon - 1, 1))
    columns = np.array([before, before + (share > 0)]) + by_phase * knots * bandit.phase
    used, columns = np.unique(columns.ravel(), return_inverse=True)
    share = share / max(horizon - 1, 1)
    stages = matrix(np.tile(np.arange(horizon), 2), columns, np.append(1 - share, share), (horizon, len(used)))
    return sparse.kron(stages, np.eye(n_levels) if by_level else np.ones((n_levels, 1)), format="csr")


def _by_descent(bandit: Bandit, start: Relaxation, basis: sparse.csr_array, effort: float = 1.0) -> Relaxation:
    """Minimise the smoothed dual over the taxes `basis @ point`, in rounds.

    The width follows the progress: it narrows once smoothing costs about what a round gains, and widens while far less.
    """
    passes, best, spent = start.passes, start, 0
    weights, n_arms = basis.T @ passes.weights.ravel(), len(bandit.start_of)
    (zero, _, usual), dual = money(bandit), passes.dual()
    offset, size = zero * weights.sum() * n_arms, usual * weights.sum() * n_arms
    size = float(np.clip(abs(start.bound - offset), 0.01 * size, size))
    allowed = np.clip(_WORK / passes.work, np.clip(_MOST_WORK / passes.work, 15, 50), 1500)
    allowed, calls, enough = effort * allowed, int(allowed / 5), _enough(passes)
    options = {"maxfun": calls, "maxiter": calls, "ftol": enough / 1e4, "gtol": 0}
    bounds = optimize.Bounds(0 if bandit.allow_idle else -np.inf, np.inf)

    def scaled(steps: Array, unit: Array) -> tuple[float, Array]:
        nonlocal spent
        waiting.report("finding the taxes", spent := spent + 1, max(int(allowed), spent))
        value, unspent = dual((basis @ (steps * unit)).reshape(len(bandit.phase), -1), width)
        return (value - offset) / size, basis.T @ unspent.ravel() * unit / size

    width, point = 0.1 * scale(bandit, start), basis.T @ start.taxes.ravel() / basis.sum(axis=0)
    while spent < allowed:
        unit = _FIRST_STEP * width * np.sqrt(weights.sum() / np.maximum(weights, 1e-9 * weights.max()))
        with threadpool_limits(1):  # BLAS threads would only spin between the passes
            found = optimize.minimize(scaled, point / unit, unit, "L-BFGS-B", True, bounds=bounds, options=options)
        taxes = (basis @ (found.x * unit)).reshape(start.taxes.shape)
        bound = passes.bound(taxes)
        gained, lost = max(best.bound - bound, 0), max(found.fun * size + offset - bound, 1e-12 * size)
        if gained:
            point = found.x * unit
            best = Relaxation(bound, taxes, passes, partial(passes.forward, [(1.0, taxes, width)]), width)
        if gained + lost / 10 <= enough * size:
            break
        width *= np.clip(np.sqrt(gained / lost) / 3, 0.2, 20 if found.status else 0.2)
    return best


def _program_size(bandit: Bandit) -> float:
    """About the entries of the linear program, and what setting up each stage costs in those."""
    horizon, n_levels, size = bandit.shape
    return horizon * (100 + n_levels * (4 * size + n_levels * int(bandit.laws.indptr[bandit.n_outcomes])))


def _by_stage(bandit: Bandit, by_level: bool) -> Relaxation:
    (horizon, n_levels, _), passes = bandit.shape, induction(bandit)
    if _program_size(bandit) <= MAX_PROGRAM:
        program = Program(bandit, range(horizon), np.flatnonzero(bandit.initial), by_level, money=money(bandit))
        with contextlib.suppress(UnsolvedError):
            solution = program.solve(bandit.first_level, bandit.initial, central=True)
            return Relaxation(passes.bound(solution.taxes), solution.taxes, passes, solution.measures)
    start = level_taxes(bandit) if by_level and n_levels > 1 else one_tax(bandit)
    stages, _, active = _sample(start)
    if np.minimum(active.sum(axis=2), passes.allowance[stages]).sum() >= 0.1 * active.sum():
        return _by_descent(bandit, start, _basis(bandit, horizon, by_level))
    # All arms rush into a few stages, and a tax for each stage would only move the rush along.
    start = _by_descent(bandit, start, _basis(bandit, _KNOTS, by_level, by_phase=True), effort=0.6)
    return _by_descent(bandit, start, _basis(bandit, horizon, by_level), effort=0.6)


@memoised
def stage_taxes(bandit: Bandit) -> Relaxation:
    """The best tax for each stage: the relaxation of Hao, Xu and Tong."""
    return _by_stage(bandit, by_level=False)


@memoised
def level_taxes(bandit: Bandit) -> Relaxation:
    """The best tax for each level, the same at all stages."""
    return _by_descent(bandit, one_tax(bandit), _basis(bandit, 1, True), effort=0.7)


@memoised
def stage_and_level_taxes(bandit: Bandit) -> Relaxation:
    """The best tax for each stage and level."""
    return stage_taxes(bandit) if len(bandit.chain) == 1 else _by_stage(bandit, by_level=True)


def paper_relaxation(bandit: Bandit) -> Relaxation:
    """A tax for each stage where the horizon is true, and a single one where it is a truncation."""
    return stage_taxes(bandit) if bandit.terminates else one_tax(bandit)
