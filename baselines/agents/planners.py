"""Policies for arms that do the same at every step, most of which follow the relaxation of the long run."""

from typing import Any

import numpy as np
from scipy import sparse

from baselines.agents.base import Agent
from baselines.agents.tables import TableAgent, checked
from baselines.solvers import long_run
from rmab_envs.core import checks, streams
from rmab_envs.core.arms import matrix
from rmab_envs.core.compiled import compiled
from rmab_envs.core.model import Model
from rmab_envs.core.types import Array

_IN_STEP = -1  # in the memory of `Ftva`: the virtual state is the real one


def check_long_run(model: Model) -> None:
    long_run.check(model.bandit)


def check_next_reward(model: Model) -> None:
    model.bandit.check_stationary("next-reward")


def next_reward(model: Model) -> Agent:
    """Ranks by the gain in this step's reward and the next's, where an arm is served with the budget's share.

    It serves a gain of zero, since it cannot see what that does later.
    """
    bandit = model.bandit
    now, share = bandit.reward(0), bandit.budget.mean() / model.n_arms
    following = bandit.law(0) @ (bandit.discount * bandit.chain @ ((1 - share) * now[:, 0] + share * now[:, 1])).T
    passive, active = following[bandit.outcome]
    gains = (now[:, 1] - now[:, 0] + (active - passive).T)[None]
    return TableAgent(model, gains, np.ones(gains.shape))


def lp_priority(model: Model) -> Agent:
    """Ranks by the LP index of Gast, Gaujal and Yan. The multiplier is left in, so that spare budget does not idle."""
    return TableAgent(model, long_run.solve(model.bandit).advantage[None, None], tolerance=1e-6)


class IdPolicy(Agent):
    """Each arm wishes for an action as in the relaxation, and the wishes of the lowest numbers are granted first.

    In a state that the relaxation never visits, an arm wishes to act half the time. Where arms may idle, the budget is
    filled only if the relaxation is short of it.

    From Hong, Xie, Chen and Wang, "Unichain and Aperiodicity are Sufficient for Asymptotic Optimality of Average-Reward
    Restless Bandits".
    """

    timeless = False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        plan, bandit = long_run.solve(model.bandit), model.bandit
        self.occupancy = plan.occupancy * (plan.occupancy > 1e-13 * model.n_arms)
        chances = np.divide(
            plan.active, self.occupancy, out=np.full(len(self.occupancy), 0.5), where=self.occupancy > 0
        )
        self.chances = chances * bandit.ready
        self._spends = plan.multiplier > 0  # the budget is short, so it is spent even where arms may idle

    def states(self, obs: Array) -> Array:
        return checked(self.model.locate(obs), len(obs), self.model, 1, len(self.chances))[2]

    def ranked(self, wishes: Array, firmness: Array) -> Array:
        """Priorities that grant the firmest wishes, to act or to rest. `firmness` is in `(0, 1]`."""
        signed = np.where(wishes, firmness, -firmness)
        return ((2 + signed) / 3 if self._spends else signed).astype(np.float32)

    def priorities(self, obs: Array, keys: Array) -> Array:
        seniority = np.linspace(1, 0, self.model.n_arms, endpoint=False)
        return self.ranked(self.draws(obs, keys) < self.chances[self.states(obs)], seniority)


@compiled
def _from_rows(laws: tuple, rows: Array, draws: Array) -> Array:
    found = np.empty(len(rows), np.int32)
    for i in range(len(rows)):
        found[i] = streams.from_row(laws, rows[i], draws[i])
    return found


def _drawn(laws: sparse.csr_array, rows: Array, draws: Array) -> Array:
    return _from_rows((laws.indptr, laws.indices, laws.data), rows.astype(np.int64), draws)


class Ftva(IdPolicy):
    """Follows the virtual advice of a twin of each arm, which plays the relaxation and never meets the budget.

    From Hong, Xie, Chen and Wang, "Restless Bandits with Average Reward: Breaking the Uniform Global Attractor
    Assumption". The memory is each twin's state, `(rows, n_arms)`. The twins begin afresh with each episode.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        blocks, self._law = model.bandit.blocks, model.bandit.law(0)
        self._kind = kind = np.repeat(np.arange(len(blocks) - 1), np.diff(blocks))
        shares = self.occupancy / np.bincount(kind, self.occupancy).clip(1e-300)[kind]
        self._first = matrix(kind, np.arange(len(kind)), shares, (len(blocks) - 1, len(kind)))

    def _checked(self, memory: Any, real: Array) -> Array:
        twins = np.asarray(memory)
        if (
            twins.shape == real.shape
            and twins.dtype.kind == "i"
            and _IN_STEP <= twins.min() <= twins.max() < len(self._kind)
        ):
            twins = np.where(twins == _IN_STEP, real, twins)
            if np.array_equal(self._kind[twins], self._kind[real]):
                return twins
        raise checks.refuse("state", memory, f"what predict last returned for these rows, of the shape {real.shape}")

    def _advised(self, obs: Array, keys: Array, memory: Any, starts: Array | bool) -> tuple[Array, Array]:
        real, stages = self.states(obs), self.model.stage(obs)
        fresh = starts | (stages == 0)
        if memory is None and not fresh.all():
            checks.warn("ftva begins afresh within an episode, and plays badly: pass it the state that predict returns")
        fresh |= memory is None
        draws = streams.uniforms(keys[: len(obs)], stages, streams.AGENT, 3 * real.shape[1])
        first, wishing, moving = np.split(draws, 3, axis=1)
        twins = np.empty_like(real) if memory is None else self._checked(memory, real)
        twins[fresh] = _drawn(self._first, self._kind[real[fresh]].ravel(), first[fresh].ravel()).reshape(
            -1, real.shape[1]
        )
        wishes, in_step = wishing < self.chances[twins], twins == real
        signs = self.decide(self.ranked(wishes, (1 + in_step) / 2), obs, keys)
        apart, memory = ~in_step | (wishes != (signs > 0)), np.full_like(real, _IN_STEP)
        memory[apart] = _drawn(
            self._law, self.model.bandit.outcome[wishes[apart].astype(int), twins[apart]], moving[apart]
        )
        return signs, memory

    def priorities(self, obs: Array, keys: Array) -> Array:
        return self._advised(obs, keys, None, False)[0]

    def recall(self, obs: Array, keys: Array, memory: Any, starts: Array | bool = False) -> tuple[Array, Array]:
        signs, memory = self._advised(obs, keys, memory, starts)
        return self.worded(signs, obs, keys), memory
