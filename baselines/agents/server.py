"""Agents for the server of varying capacity."""

import math

import numpy as np

from baselines.agents.base import Agent, signs
from baselines.agents.tables import TableAgent
from baselines.solvers import server, smoothing
from baselines.solvers.memo import memoised
from rmab_envs import moved
from rmab_envs.core import checks, streams
from rmab_envs.core.arms import MAX_NODES
from rmab_envs.core.types import Array
from rmab_envs.server import ServerModel

_MAX_WORK = 2 * 10**10
_ALL_CASES = 128  # combinations of sizes up to which a rollout is exact
_SAMPLES = 32  # past that, this many stratified ones
_SHORTLIST = 6  # jobs with the highest indices, among which a rollout chooses


class Myopic(Agent):
    """Serves the job most likely to finish in this step. No choice changes the step's own delay."""

    model: ServerModel
    timeless = False

    def priorities(self, obs: Array, keys: Array) -> Array:
        return self.batch_indices(obs).astype(np.float32)

    def batch_indices(self, obs: Array) -> Array:
        model = self.model
        stage, _, state = model.locate(obs)
        further = np.minimum(state + model.tables.capacity[stage, None], model.blocks[model.kind_of + 1])
        alive = model.survival[state]
        return np.divide(alive - model.survival[further], alive, np.zeros(state.shape), where=alive > 0)


def myopic(model: ServerModel) -> Agent:
    return Myopic(model)


def check_indices(model: ServerModel, stages: int) -> None:
    checks.within("steps x states, for the index,", [stages, model.blocks[-1]], MAX_NODES)
    checks.within(
        "the work of the index, steps x states x sizes,", [stages, model.blocks[-1], model.max_size], _MAX_WORK
    )


def check_capacity_index(model: ServerModel) -> None:
    check_indices(model, model.horizon)


def _indices(model: ServerModel, capacity: Array, stages: int) -> Array:
    check_indices(model, stages)
    return server.capacity_indices(model.survival, model.blocks, capacity, stages, model.discount)


def gittins(model: ServerModel) -> Agent:
    return TableAgent(model, _indices(model, np.ones(model.max_size, np.int32), 1)[:, None])


@memoised
def _capacity_indices(model: ServerModel) -> Array:
    return _indices(model, model.capacity(2 * model.horizon + len(model.pattern)), model.horizon)


def capacity_index(model: ServerModel) -> Agent:
    return TableAgent(model, _capacity_indices(model)[:, None])


def check_rollout(model: ServerModel) -> None:
    check_capacity_index(model)
    model.bandit  # noqa: B018 (it raises past the solvers' limits)


def rollout_is_slow(model: ServerModel) -> bool:
    return model.n_arms > _SHORTLIST


class Rollout(Agent):
    """Improves on an index rule by playing candidates out to the end.

    The rule is `capacity-index` or `lagrangian-smoothed`, whichever plays out better from the start.
    A candidate serves one job, for one step or until it is done, and follows the index after that. Up to 128
    combinations of sizes are all tried, so the result is no worse than the rule. Past that the sizes are sampled, and
    a candidate has to beat the index by a standard error.
    """

    model: ServerModel
    timeless = False

    def __init__(self, model: ServerModel) -> None:
        super().__init__(model)
        self.slow = rollout_is_slow(model)
        self._capacity = model.capacity(model.horizon)
        # The return is, up to a constant, the sum over jobs of the worth of the step in which each is done.
        slots = np.arange(model.horizon, dtype=float)
        self._worth = -slots if model.discount == 1 else model.discount**slots
        draws = streams.uniforms(
            streams.consecutive(0, _SAMPLES), np.zeros(_SAMPLES, np.int32), streams.AGENT, model.n_arms
        )
        self._quantiles = (np.argsort(draws, axis=0) + 0.5) / _SAMPLES
        rules = (_capacity_indices(model), np.ascontiguousarray(smoothing.smoothed(model.bandit).advantage[:, 0]))
        self._indices = max(rules, key=self._first_worth)

    def _first_worth(self, indices: Array) -> float:
        states = (self.model.blocks[self.model.kind_of] + 1).astype(np.int32)
        ends, chances = self._cases(np.arange(len(states)), states)
        worth = server.rollout(0, states, ends, np.zeros((1, 2), int), indices, self._capacity, self._worth)
        return float(np.average(worth[0], weights=chances))

    def _cases(self, jobs: Array, states: Array) -> tuple[Array, Array | None]:
        """The state at which each job is done, in each case; and the cases' chances, unless they are a sample."""
        model, options = self.model, []
        for kind, state in zip(model.kind_of[jobs], states, strict=True):
            sizes, probs = model.kinds[kind]
            ends = (model.blocks[kind] + 1 + sizes).astype(np.int32)
            options.append((ends[ends > state], probs[ends > state] / model.survival[state]))
        shape = [len(ends) for ends, _ in options]
        if math.prod(shape) > _ALL_CASES:
            quantiles = self._quantiles.T[jobs]
            sample = [
                ends[streams.cumulative(probs).searchsorted(q)]
                for (ends, probs), q in zip(options, quantiles, strict=True)
            ]
            return np.column_stack(sample), None
        case = np.arange(math.prod(shape))
        picks = case // np.cumprod([1, *shape[:-1]])[:, None] % np.array(shape)[:, None]
        cases = [(ends[pick], probs[pick]) for (ends, probs), pick in zip(options, picks, strict=True)]
        return np.column_stack([ends for ends, _ in cases]), np.prod([probs for _, probs in cases], axis=0)

    def _choose(self, stage: int, states: Array) -> int:
        jobs = np.flatnonzero(self.model.survival[states] > 0)
        jobs = jobs[np.argsort(-self._indices[stage, states[jobs]], kind="stable")]
        distinct = np.sort(np.unique(states[jobs], return_index=True)[1])[:_SHORTLIST]
        if len(distinct) < 2 or not self._capacity[stage]:
            return int(jobs[0]) if len(jobs) else 0
        candidates = np.array([(job, slots) for job in distinct for slots in (1, self.model.horizon)])
        ends, chances = self._cases(jobs, states[jobs])
        worth = server.rollout(stage, states[jobs], ends, candidates, self._indices, self._capacity, self._worth)
        gains = worth - worth[0]
        merit = gains.mean(axis=1) - gains.std(axis=1) / np.sqrt(len(ends)) if chances is None else gains @ chances
        return int(jobs[candidates[np.argmax(merit), 0]])

    def priorities(self, obs: Array, keys: Array) -> Array:
        stages, _, states = self.model.locate(obs)
        distinct, which = np.unique(np.column_stack([stages, states]), axis=0, return_inverse=True)
        chosen = np.array([self._choose(row[0], row[1:]) for row in distinct])
        return signs(chosen[which.ravel(), None] == np.arange(self.model.n_arms))


__getattr__ = moved.attributes(__name__, {"baselines.families.server": "Servers"})
