"""With few arms, the price of capacity scatters around its tax. Priorities that allow for that play better.

To one arm, the price is the priority of the last of the others that the budget would take. Those are taken to be
independent draws from the relaxed optimum, so the number of them above a priority is binomial.
"""

import numpy as np
from scipy import special

from baselines.solvers.induction import Taxed, induction
from baselines.solvers.memo import memoised
from baselines.solvers.relaxation import scale, stage_and_level_taxes
from rmab_envs.core.arms import Bandit
from rmab_envs.core.types import Array

_SPREAD = 0.03  # the scatter of a tax, as a share of `scale`
_RARELY = 0.02  # a chance of a price on capacity, below which the scatter fades
_QUANTILES = special.ndtri((np.arange(9) + 0.5) / 9)


def _exceeded(budget: int, n_arms: int, shares: Array) -> Array:
    """The chance that the others fill the budget, if each is above a priority with a chance in `shares`."""
    return special.bdtrc(min(budget, n_arms) - 1, n_arms - 1, shares.clip(0, 1))


@memoised
def usual_spread(bandit: Bandit) -> Array:
    """By stage and level: a fixed share of the priorities' size, which fades where a price is hardly ever charged."""
    relaxed, n_arms = stage_and_level_taxes(bandit), len(bandit.start_of)
    usual, present, charged = _SPREAD * scale(bandit, relaxed), relaxed.present, np.ones(relaxed.taxes.shape)
    free = np.abs(relaxed.taxes) <= 1e-6 * usual
    for stage, (arms, edges) in enumerate(zip(present, relaxed.passes.advantage(relaxed.taxes), strict=True)):
        if free[stage].any():
            shares = np.array([(arms * (edges > 0)).sum(axis=1), (arms * (edges >= 0)).sum(axis=1)], float)
            above, upto = _exceeded(bandit.budget[stage], n_arms, shares / arms.sum(axis=1, dtype=float).clip(1e-300))
            charged[stage] = above + (not bandit.allow_idle and bandit.budget[stage] < n_arms) * (1 - upto)
    return usual * np.where(free, np.minimum(charged / _RARELY, 1), 1)


def other_spreads(bandit: Bandit) -> list[Array]:
    """Two more guesses: no more than a few times the mean price; and the price's own distance from the tax."""
    relaxed, n_arms, grid = stage_and_level_taxes(bandit), len(bandit.start_of), np.linspace(0, 1, 1025)
    advantage, (size, distance) = relaxed.passes.advantage(relaxed.taxes), np.zeros((2, *relaxed.taxes.shape))
    order = np.argsort(-advantage, axis=2)
    prices = np.take_along_axis(advantage, order, 2).clip(0 if bandit.allow_idle else -np.inf)
    above = np.take_along_axis(relaxed.present, order, 2).cumsum(axis=2, dtype=float)
    above /= above[..., -1:].clip(1e-300)
    for budget in np.unique(bandit.budget[bandit.budget < n_arms]).tolist():
        part = bandit.budget == budget
        chances = np.diff(np.interp(above[part], grid, _exceeded(budget, n_arms, grid)), axis=2, prepend=0)
        size[part] = (chances * np.abs(prices[part])).sum(axis=2)
        distance[part] = (chances * np.abs(prices[part] - relaxed.taxes[part, :, None])).sum(axis=2)
    return [np.minimum(_SPREAD * scale(bandit, relaxed), 3 * (size + np.abs(relaxed.taxes))), distance]


def scattered(bandit: Bandit, spread: Array) -> Array:
    """Nine equally likely taxes for each stage and level, which scatter normally by `spread`."""
    taxes = stage_and_level_taxes(bandit).taxes[:, :, None] + spread[:, :, None] * _QUANTILES
    return taxes.clip(0) if bandit.allow_idle else taxes


def smoothed(bandit: Bandit) -> Taxed:
    """Values and priorities under the usual spread."""
    return induction(bandit).backward(scattered(bandit, usual_spread(bandit)))
