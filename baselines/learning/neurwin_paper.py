"""NeurWIN by the rules in the code of Nakhleh, Ganji, Hsieh, Hou and Shakkottai, "NeurWIN: Neural Whittle Index
Network for Restless Bandits Via Deep RL".

Each kind of arm has a network of its raw state. An update plays a few episodes of each arm on common random numbers.
The multiplier, the price of being active, is the index of a random state. REINFORCE then raises the whole episodes'
returns, with their mean as the baseline.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit

from baselines.learning.arms import UnconstrainedArms
from baselines.learning.indexed import IndexAgent, PriorKnowledge
from baselines.learning.stack import NetworkPerKind, StateInputs
from rmab_envs.core import streams
from rmab_envs.core.model import Model


@dataclass(frozen=True)
class Settings:
    """The settings of `neurwin` under `--settings paper`.

    Attributes:
        hidden: The widths of the two hidden layers.
        rate: Adam's learning rate.
        sensitivity: The slope of the sigmoid that turns an index, minus the multiplier, into the probability of acting.
            The authors use 5 for Recovering, 1 for deadlines and 0.75 for Wireless.
        replicas: The episodes in one update. They share their random numbers, and their mean return is the baseline.
        slots: The time steps of a training episode, unless the horizon is shorter.
        max_gamma: The highest discount that is used in learning. A scenario's own is lowered to this.
    """

    hidden: tuple[int, int] = (16, 32)
    rate: float = 1e-3
    sensitivity: float = 5.0
    replicas: int = 5
    slots: int = 300
    max_gamma: float = 0.99


class PaperLearner:
    def __init__(self, model: Model, seed: int, first_episode: int, settings: Settings) -> None:
        self.model, self.first_episode, self.settings = model, first_episode, settings
        self.arms = UnconstrainedArms(model, settings.replicas)
        self.known = PriorKnowledge.of(model)
        self.states = StateInputs(self.known)
        self.generator = np.random.default_rng(seed)
        self.network = NetworkPerKind(self.states.kinds, self.states.inputs.shape[1], settings.hidden)

    def learn(self, steps: int, report: Callable[[int], None]) -> None:
        settings, blocks, kinds = self.settings, self.known.blocks, self.model.bandit.kind_of
        slots = min(settings.slots, self.model.horizon)
        gamma = min(self.model.discount, settings.max_gamma)
        optimiser = torch.optim.Adam(self.network.parameters(), settings.rate)
        for update in range(max(1, steps // (slots * settings.replicas))):
            table = self.states.table(self.network)
            indices = table.detach().numpy()
            multiplier = indices[self.generator.integers(blocks[kinds], blocks[kinds + 1])]
            seen = self.arms.reset(streams.consecutive(self.first_episode + update, 1).repeat(settings.replicas))
            returns = np.zeros(seen.situation.state.shape)
            visited = []
            log_slopes = []  # of each action's log probability, with respect to the index
            for t in range(slots):
                visited.append(seen.situation.state)
                chance = expit(settings.sensitivity * (indices[visited[-1]] - multiplier))
                active = self.generator.random(chance.shape) < chance
                log_slopes.append(settings.sensitivity * (active - chance))
                seen, rewards = self.arms.step(seen, active)
                returns += gamma**t * (rewards - multiplier * active)
            advantages = returns - returns.mean(axis=0)
            slopes = np.bincount(np.ravel(visited), np.ravel(log_slopes * advantages), len(indices))
            optimiser.zero_grad()
            table.backward(torch.from_numpy(-slopes).float())
            optimiser.step()
            report((update + 1) * slots * settings.replicas)

    def agent(self) -> IndexAgent:
        return IndexAgent(self.model, self.states.table(self.network).detach().double().numpy()[None, None])

    def contents(self) -> dict[str, bytes]:
        return self.agent().contents()
