"""How the luck of episodes is read from what was observed and served. It knows nothing of the agent."""

from abc import ABC, abstractmethod

from baselines.agents.tables import checked
from baselines.solvers.regret import Ledger
from rmab_envs.core.batch import Batch
from rmab_envs.core.model import Model
from rmab_envs.core.types import Array

_ROUNDING = 1e-12  # as a share of the span of an episode's rewards: some thousand times that of one float


class Luck(ABC):
    """An episode's luck is `closing`, plus the discounted sum of its steps' `terms`."""

    rounding = 0.0  # if no episode's luck is larger than this, it is all rounding error

    def view(self, batch: Batch, obs: Array) -> Array:
        """The observations that the other methods read, given those that the agent gets."""
        return obs

    @abstractmethod
    def terms(self, before: Array, served: Array, after: Array, stages: Array) -> Array:
        """One number for each step, from the observations on either side of it."""

    @abstractmethod
    def closing(self, scores: Array, first: Array, last: Array, lengths: Array) -> Array:
        """One number for each episode, from its score, its first and last observations and its number of steps."""


class TaxedLuck(Luck):
    """The score less the bound, plus the regret, and plus the bound on what an episode that ends early leaves."""

    def __init__(self, model: Model, ledger: Ledger) -> None:
        self.model, self.ledger = model, ledger
        self.rounding = _ROUNDING * model.n_arms * model.horizon * model.bandit.reward_span

    def situation(self, obs: Array) -> tuple[Array, ...]:
        return checked(self.model.locate(obs), len(obs), self.model, *self.ledger.taxed.advantage.shape[1:])

    def terms(self, before: Array, served: Array, after: Array, stages: Array) -> Array:
        return self.ledger.regrets(self.situation(before), served)

    def closing(self, scores: Array, first: Array, last: Array, lengths: Array) -> Array:
        left = self.ledger.remainder(lengths, *self.situation(last)[1:])
        return scores - self.ledger.bound + self.model.discount**lengths * left
