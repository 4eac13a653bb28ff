"""Chooses the scatter of the taxes behind `lagrangian-smoothed`, by a short trial where that is cheap."""

import math

import numpy as np

from baselines.agents.tables import TableAgent
from baselines.solvers import relaxation
from baselines.solvers import smoothing as scatter
from baselines.solvers.induction import Taxed, induction
from baselines.solvers.memo import memoised
from baselines.solvers.regret import Ledger
from rmab_envs.core.batch import Batch
from rmab_envs.core.model import Model
from rmab_envs.core.types import Array

TRIAL_SEED = 4 * 10**12  # far from the episodes on which anything is scored
_TOLERANCE = 1e-12
_ARM_STEPS, _LEAST, _MOST = 500_000, 24, 1000  # of one trial; and its episodes
_MAX_NODES = 2_000_000


def _regrets(model: Model, scattered: Array, ledger: Ledger, rows: int) -> Array:
    """The regret of each trial episode. It tells two policies apart far sooner than the score does."""
    tried, batch, total = agent(model, scattered), Batch(model, rows), np.zeros(rows)
    obs = batch.start(TRIAL_SEED)
    for stage in range(model.horizon):
        _, levels, states = situation = tried.checked_situation(obs)
        obs, _, _ = batch.step(tried.look_up(situation, batch.keys))
        total += model.discount**stage * ledger.regrets((np.full_like(levels, stage), levels, states), batch.served)
    return total


@memoised
def taxes(model: Model) -> Array:
    """The taxes under the usual spread, unless another beats it by three standard errors."""
    bandit, rows = model.bandit, min(_ARM_STEPS // (model.n_arms * model.horizon), _MOST)
    first = scatter.usual_spread(bandit)
    best = scatter.scattered(bandit, first)
    if rows < _LEAST or math.prod(bandit.shape) > _MAX_NODES or model.approximation:
        return best
    ledger = Ledger.of(bandit, relaxation.stage_and_level_taxes(bandit).taxes)
    least = _regrets(model, best, ledger, rows)
    for spread in scatter.other_spreads(bandit):
        if not np.allclose(spread, first, rtol=1e-3, atol=0):
            regrets = _regrets(model, other := scatter.scattered(bandit, spread), ledger, rows)
            if (least - regrets).mean() > 3 * (least - regrets).std() / np.sqrt(rows) + 1e-9 * abs(ledger.bound):
                best, least = other, regrets
    return best


def agent(model: Model, scattered: Array | None = None) -> TableAgent:
    advantage = induction(model.bandit).advantage(taxes(model) if scattered is None else scattered)
    return TableAgent(model, advantage, tolerance=_TOLERANCE)


@memoised
def smoothed(model: Model) -> Taxed:
    """The values and the priorities behind that agent."""
    return induction(model.bandit).backward(taxes(model))
