"""The record of hidden task queues."""

from baselines.agents.base import Agent
from baselines.agents.queues import Myopic, RoundRobin, Whittle, optimal, proven_optimum
from baselines.families.family import RELAXED, STATIONARY, Family, Recipe
from baselines.families.luck import Luck, RelaxationLuck
from baselines.solvers.memo import memoised
from rmab_envs.core.batch import Batch
from rmab_envs.core.types import Array
from rmab_envs.queues import QueueModel


class BelievedLuck(RelaxationLuck):
    """For raw observations: the simulator keeps the beliefs all the same, and a twin of the model shows them."""

    def view(self, batch: Batch, obs: Array) -> Array:
        return batch.observe(self.model)


@memoised
def _believing(model: QueueModel) -> QueueModel:
    return model.updated(observation="belief")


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

    def luck(self, model: QueueModel) -> Luck:
        if not model.raw:
            return super().luck(model)
        believed = super().luck(_believing(model))
        assert isinstance(believed, RelaxationLuck)
        return BelievedLuck(believed.model, believed.relaxed)
