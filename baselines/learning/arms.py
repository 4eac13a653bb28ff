"""A simulator of single arms, for the learners of indices."""

from typing import NamedTuple

import numpy as np

from baselines.agents.base import signs
from baselines.families.catalogue import family_of
from rmab_envs import moved
from rmab_envs.core.batch import Batch
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.model import Model, Situation
from rmab_envs.core.types import Array


class BatchObservation(NamedTuple):
    """A batch of observations at one time step, and the step, the level and the states that they show."""

    obs: Array
    situation: Situation


class UnconstrainedArms:
    """A scenario without its budget, so that each arm is active when asked. It gives each arm's own reward."""

    def __init__(self, model: Model, rows: int) -> None:
        try:
            self.model = family_of(model).unrationed(model)
        except NotApplicableError as error:
            raise NotApplicableError(
                f"indices are learned only on arms that are observed and can be played apart: {error}"
            ) from None
        self.batch = Batch(self.model, rows)

    def reset(self, seeds: Array) -> BatchObservation:
        rows = np.arange(self.batch.rows)
        self.batch.seed(rows, seeds)
        obs = self.batch.reset(rows)
        return BatchObservation(obs, self.model.locate(obs))

    def step(self, seen: BatchObservation, active: Array) -> tuple[BatchObservation, Array]:
        """The next observations, and the `(rows, n_arms)` rewards."""
        stage, level, state = seen.situation
        rewards = self.model.bandit.reward(int(stage[0]))[level[:, None], active.astype(int), state]
        obs, _, _ = self.batch.step(signs(active))
        if (active & self.model.bandit.ready[state] & (self.batch.served == 0)).any():
            raise ValueError("indices cannot be learned: the model's tables must read its budget and allow_idle")
        return BatchObservation(obs, self.model.locate(obs)), rewards


__getattr__ = moved.attributes(__name__, renamed={"Slot": "BatchObservation", "FreeArms": "UnconstrainedArms"})
