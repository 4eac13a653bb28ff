"""The record of hidden task queues."""

import numpy as np

from baselines.agents.base import Agent
from baselines.agents.queues import Myopic, RoundRobin, Whittle, optimal, proven_optimum
from baselines.families.family import RELAXED, STATIONARY, Family, Recipe
from baselines.families.luck import RelaxationLuck
from baselines.solvers.memo import memoised
from baselines.solvers.solved_relaxation import Relaxation
from rmab_envs.core.batch import Batch
from rmab_envs.core.types import Array
from rmab_envs.queues import QueueModel

_NEVER_SEEN = -1


class BelievedLuck(RelaxationLuck):
    """For raw observations: the simulator keeps the beliefs all the same, and a twin of the model shows them."""

    def view(self, batch: Batch, obs: Array) -> Array:
        return batch.observe(self.model)


@memoised
def _believing(model: QueueModel) -> QueueModel:
    return model.updated(observation="belief")


def _last_seen(model: QueueModel) -> Array:
    """For each origin of beliefs, the length that was seen there. It is NaN if several histories give that belief."""
    beliefs = model.beliefs
    lengths = np.arange(model.capacity + 1)
    seen = np.append(lengths, np.full(len(model.priors), _NEVER_SEEN))  # in the order of `origin_of`
    found = np.empty(len(beliefs.origins))
    found[beliefs.origin_of] = seen
    ambiguous = beliefs.origin_of[found[beliefs.origin_of] != seen]
    found[ambiguous] = np.nan
    if beliefs.reveals:  # the last origins are those of a length that is shown for free
        found[-len(lengths) :] = lengths
    return found


class Queues(Family):
    model = QueueModel

    def own_agents(self) -> dict[str, Recipe]:
        rules = {"myopic": Recipe(Myopic), "round-robin": Recipe(RoundRobin), "whittle": Recipe(Whittle)}
        return rules | RELAXED | STATIONARY

    def optimal_agent(self, model: QueueModel) -> Agent:
        return optimal(model)

    def optimum(self, model: QueueModel) -> float:
        proven = proven_optimum(model)
        return super().optimum(model) if proven is None else proven

    def optimum_work(self, model: QueueModel) -> float:
        return super().optimum_work(model) if proven_optimum(model) is None else 0

    def with_visible_states(self, model: QueueModel) -> QueueModel:
        return _believing(model) if model.raw else model

    def luck_under(self, model: QueueModel, relaxed: Relaxation) -> RelaxationLuck:
        return BelievedLuck(_believing(model), relaxed) if model.raw else RelaxationLuck(model, relaxed)

    def state_features(self, model: QueueModel) -> dict[str, Array]:
        beliefs = model.beliefs
        by_age = [beliefs.origins]
        for _ in range(1, beliefs.ages):
            by_age.append(by_age[-1] @ model.moves[0])
        belief = np.stack(by_age, axis=1).reshape(-1, model.capacity + 1)
        features = {
            "last_seen": _last_seen(model).repeat(beliefs.ages),
            "age": np.tile(np.arange(beliefs.ages), len(beliefs.origins)),
            "belief": 1 - belief[:, 0],
        }
        if model.capacity > 1:
            features["mean_length"] = belief @ np.arange(model.capacity + 1)
        return features
