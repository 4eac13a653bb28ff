"""A simulator of single arms, for the learners of indices."""

from typing import NamedTuple

import numpy as np

from baselines.agents.base import signs
from baselines.families.catalogue import family_of
from rmab_envs.core.batch import Batch
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.model import Model, Situation
from rmab_envs.core.types import Array


class Slot(NamedTuple):
    obs: Array
    situation: Situation


class FreeArms:
    """A scenario with its budget lifted, so that each arm is active when asked. Each arm's reward is told apart."""

    def __init__(self, model: Model, rows: int) -> None:
        try:
            self.model = family_of(model).unrationed(model)
        except NotApplicableError as error:
            raise NotApplicableError(
                f"indices are learned only on arms that are observed and can be played apart: {error}"
            ) from None
        self.batch = Batch(self.model, rows)

    def reset(self, seeds: Array) -> Slot:
        rows = np.arange(self.batch.rows)
        self.batch.seed(rows, seeds)
        obs = self.batch.reset(rows)
        return Slot(obs, self.model.locate(obs))

    def step(self, slot: Slot, active: Array) -> tuple[Slot, Array]:
        """The next slot, and the `(rows, n_arms)` rewards."""
        stage, level, state = slot.situation
        rewards = self.model.bandit.reward(int(stage[0]))[level[:, None], active.astype(int), state]
        obs, _, _ = self.batch.step(signs(active))
        if (active & self.model.bandit.ready[state] & (self.batch.served == 0)).any():
            raise ValueError("indices cannot be learned: the model's tables must read its budget and allow_idle")
        return Slot(obs, self.model.locate(obs)), rewards
