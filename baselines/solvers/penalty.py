"""Charges a planner more of what it gains by foreseeing the level, which tightens the hindsight bound.

The taxed values know each arm alone, but what a change of the level does to an arm depends on the crowd. So after each
stage the planner also pays, for each arm,

    the surprise in the next tax  x  context @ weights @ features[where the arm's action sends it]

The context holds the level, and the crowd that a plain priority rule would have made in the same future. Both are known
before the surprise, so a policy that does not see the future pays nothing on average, and the bound stays a bound
whatever the weights. It is convex in them, and they are found by stochastic gradient steps on other futures.
"""

from collections.abc import Callable

import numpy as np

from baselines.solvers.hindsight import ROUGH, Future, Paths, Planner
from rmab_envs.core.compiled import compiled
from rmab_envs.core.types import Array

_FEATURES, _CROWD = 10, 3  # of an outcome; and how many of them describe the crowd
_RATE = 0.005  # of Adagrad, as a share of the advantages' scale
_NOTHING = 1e-6  # a spread below this share of a quantity's size is taken for the error of a solver


@compiled
def _by_priority(paths: Paths, outcome: Array, budget: Array, least: float) -> Array:
    """Where each arm is sent at each stage, if the highest surpluses above `least` are served."""
    nodes, sent = paths.firsts.copy(), np.empty((len(budget), len(paths.firsts)), np.int64)
    for t in range(len(budget)):
        for place, arm in enumerate(np.argsort(-paths.surplus[nodes], kind="mergesort")):
            node = nodes[arm]
            action = int(place < budget[t] and paths.surplus[node] > least)
            sent[t, arm], nodes[arm] = outcome[action, paths.state[node]], paths.following[node, action]
    return sent


def _standard(table: Array) -> Array:
    return (table - table.mean(axis=0)) / (table.std(axis=0) + 1e-9 * np.abs(table).max(axis=0) + 1e-300)


def _usual_surprise(planner: Planner) -> float:
    """The standard deviation of the surprise in a tax, or infinity if there is none, which switches the penalty off.

    Where the tax does not depend on the level, a computed surprise is rounding error. Its mean is not zero, so a
    penalty on it would give a figure that is no bound.
    """
    chain, taxes = planner.bandit.chain, planner.ledger.taxes[1:]
    variances = [
        level_law @ (chain * (next_taxes - (chain @ next_taxes)[:, None]) ** 2).sum(axis=1)
        for level_law, next_taxes in zip(planner.bandit.level_laws, taxes, strict=False)
    ]
    usual = float(np.sqrt(np.mean(variances)))
    return usual if usual > _NOTHING * max(np.abs(taxes).max(), planner.scale) else np.inf


class Penalty:
    """Tunes itself on the futures of `seeds`, which must not be those of the bound."""

    def __init__(self, planner: Planner, draw: Callable[[int], Future], seeds: range) -> None:
        self.planner, bandit, (values, advantage) = planner, planner.bandit, planner.ledger.taxed
        middle, futures = len(advantage) // 2, [draw(seed) for seed in seeds[:8]]
        acting = advantage[middle] > planner.ledger.taxes[middle, :, None]
        traits = bandit.law(middle - 1) @ np.vstack([values[middle], advantage[middle], acting]).T
        basis, sizes, _ = np.linalg.svd(_standard(traits), full_matrices=False)
        self.features = basis[:, sizes > 1e-9 * sizes[0]][:, :_FEATURES] * np.sqrt(len(basis))
        crowds = np.vstack([self._crowd(planner.paths(future)) for future in futures])
        self._usual = crowds.mean(axis=0)
        self._spread = np.where(crowds.std(axis=0) > _NOTHING, crowds.std(axis=0), 1.0)
        self._surprise = _usual_surprise(planner)
        self.weights = np.zeros((len(bandit.chain) * (1 + crowds.shape[1]), self.features.shape[1]))
        squares, mean, late = np.zeros_like(self.weights), np.zeros_like(self.weights), len(seeds) // 2
        for turn, seed in enumerate(seeds):
            slope = self._slope(draw(seed))
            squares += slope**2
            self.weights += _RATE * planner.scale * slope / np.sqrt(squares + 1e-300)
            mean += self.weights * (turn >= late) / (len(seeds) - late)
        self.weights = mean

    def _crowd(self, paths: Paths) -> Array:
        bandit = self.planner.bandit
        least = -0.04 * self.planner.scale if bandit.allow_idle else -np.inf
        return self.features[:, :_CROWD][_by_priority(paths, bandit.outcome, self.planner.ledger.budget, least)].sum(
            axis=1
        )

    def _surprises(self, future: Future) -> Array:
        taxes, levels = self.planner.ledger.taxes[1:], future.levels
        expected = (self.planner.bandit.chain[levels[:-1]] * taxes).sum(axis=1)
        return np.append(taxes[np.arange(len(taxes)), levels[1:]] - expected, 0)

    def _charged(self, future: Future) -> tuple[Paths, Array]:
        """The paths with the penalty on them, and each stage's context times its surprise."""
        paths, bandit = self.planner.paths(future), self.planner.bandit
        crowd = np.column_stack([np.ones(len(future.levels)), (self._crowd(paths) - self._usual) / self._spread])
        crowd *= self._surprises(future)[:, None] / self._surprise
        context = (np.eye(len(bandit.chain))[future.levels, :, None] * crowd[:, None]).reshape(len(crowd), -1)
        passive, active = (context @ self.weights @ self.features.T)[paths.stage, bandit.outcome[:, paths.state]]
        return paths._replace(resting=paths.resting + passive, surplus=paths.surplus + passive - active), context

    def _slope(self, future: Future) -> Array:
        """Of the least regret, in the weights."""
        (paths, context), bandit = self._charged(future), self.planner.bandit
        _, flows = self.planner.plan(future, paths, ROUGH)
        places = paths.stage * np.int64(bandit.n_outcomes) + bandit.outcome[:, paths.state]
        sent = np.bincount(places.ravel(), flows.ravel(), len(context) * bandit.n_outcomes).reshape(len(context), -1)
        totals = sent @ self.features
        return context.T @ ((totals - totals.mean(axis=0)) * bandit.discount ** np.arange(len(context))[:, None])

    def least_regret(self, future: Future) -> float:
        """At most the least regret and penalty together. In one future, that may be negative."""
        return self.planner.plan(future, self._charged(future)[0])[0]
