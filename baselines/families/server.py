"""The record of the server whose capacity varies."""

import numpy as np

from baselines.agents.server import (
    Rollout,
    capacity_index,
    check_capacity_index,
    check_indices,
    check_rollout,
    gittins,
    myopic,
    rollout_is_slow,
)
from baselines.families.family import RELAXED, Family, Recipe
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.model import Model
from rmab_envs.core.types import Array
from rmab_envs.server import ServerModel


class Servers(Family):
    model = ServerModel

    def own_agents(self) -> dict[str, Recipe]:
        return {
            "myopic": Recipe(myopic),
            "gittins": Recipe(gittins, lambda model: check_indices(model, 1)),
            "capacity-index": Recipe(capacity_index, check_capacity_index),
            "rollout": Recipe(Rollout, check_rollout, rollout_is_slow),
            **{name: RELAXED[name] for name in ("lagrangian", "lagrangian-smoothed")},
        }

    def state_features(self, model: ServerModel) -> dict[str, Array]:
        place = np.arange(model.blocks[-1]) - model.blocks[:-1].repeat(np.diff(model.blocks))
        return {"attained": np.where(place > 0, place - 1, np.nan)}  # a kind's first state is that of a finished job

    def unrationed(self, model: ServerModel) -> Model:
        raise NotApplicableError("the server works on one job at a time, so its arms cannot be played apart")
