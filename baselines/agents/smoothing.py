"""`lagrangian-smoothed`, and the short trial that chooses its spread of prices."""

import math

import numpy as np

from baselines.agents.tables import TableAgent
from baselines.solvers import relaxation, smoothing
from baselines.solvers.induction import ArmValues, induction
from baselines.solvers.memo import memoised
from rmab_envs import moved
from rmab_envs.core.batch import Batch
from rmab_envs.core.model import Model
from rmab_envs.core.types import Array

TRIAL_SEED = 4 * 10**12  # far from the episodes on which anything is evaluated
_TOLERANCE = 1e-12
_TRIAL_ARM_STEPS = 500_000
_FEWEST_EPISODES, _MOST_EPISODES = 24, 1000
_MAX_NODES = 2_000_000  # steps x levels x states, past which there is no trial
_CLEARLY = 3  # standard errors


def _trial_regrets(model: Model, candidate: Array, episodes: int) -> Array:
    """The regret of each trial episode. It tells two policies apart far sooner than the return does."""
    relaxed = relaxation.by_step_and_level(model.bandit)
    tried = agent(model, candidate)
    batch = Batch(model, episodes)
    obs = batch.start(TRIAL_SEED)
    total = np.zeros(episodes)
    for step in range(model.horizon):
        situation = tried.checked_situation(obs)
        obs, _, _ = batch.step(tried.look_up(situation, batch.keys))
        _, levels, states = situation
        total += model.discount**step * relaxed.regrets((np.full_like(levels, step), levels, states), batch.served)
    return total


def usual_prices(model: Model) -> Array:
    """The prices without any trial."""
    return smoothing.spread_prices(model.bandit, smoothing.usual_spread(model.bandit))


@memoised
def prices(model: Model) -> Array:
    """The prices under the usual spread, unless another spread beats it by three standard errors in a trial.

    The trial plays up to 1000 episodes of its own. There is none if fewer than 24 fit in half a million steps of
    single arms, if the tables are large, or if the arms are described only approximately.
    """
    bandit, best = model.bandit, usual_prices(model)
    episodes = min(_TRIAL_ARM_STEPS // (model.n_arms * model.horizon), _MOST_EPISODES)
    if episodes < _FEWEST_EPISODES or math.prod(bandit.shape) > _MAX_NODES or model.approximation:
        return best
    rounding = 1e-9 * abs(relaxation.by_step_and_level(bandit).bound)
    least = _trial_regrets(model, best, episodes)
    for spread in smoothing.other_spreads(bandit):
        if np.allclose(spread, smoothing.usual_spread(bandit), rtol=1e-3, atol=0):
            continue
        candidate = smoothing.spread_prices(bandit, spread)
        regrets = _trial_regrets(model, candidate, episodes)
        gains = least - regrets
        if gains.mean() > _CLEARLY * gains.std() / np.sqrt(episodes) + rounding:
            best, least = candidate, regrets
    return best


def agent(model: Model, candidate: Array | None = None) -> TableAgent:
    """Ranks by the advantages under the chosen prices, or under the `candidate` ones."""
    advantage = induction(model.bandit).advantage(prices(model) if candidate is None else candidate)
    return TableAgent(model, advantage, tolerance=_TOLERANCE)


@memoised
def smoothed(model: Model) -> ArmValues:
    """The values and the priorities behind that agent."""
    return induction(model.bandit).backward(prices(model))


__getattr__ = moved.attributes(__name__, renamed={"taxes": "prices"})
