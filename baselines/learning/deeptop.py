"""DeepTOP, from Nakhleh and Hou, "DeepTOP: Deep Threshold-Optimal Policy for MDPs and RMABs".

An actor gives each state's index. A critic learns the Q-values as a function of the multiplier, the price of being
served. The actor replay each index towards the multiplier at which both actions are worth the same.
"""

import copy
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from baselines.learning.indexed import OnlineTrainer, PriorKnowledge
from baselines.learning.online import Observation
from baselines.learning.stack import NetworkPerKind, StateInputs
from rmab_envs.core import checks
from rmab_envs.core.types import Array


@dataclass(frozen=True)
class Settings:
    """The settings of `deeptop`.

    Attributes:
        hidden: The widths of the two hidden layers, in the actor and in the critic.
        actor_rate: The actor's learning rate, for Adam.
        critic_rate: The critic's learning rate, for Adam.
        max_gamma: The highest discount that is used in learning. A scenario's own is lowered to this.
        tracking: The share of the way that the target critic replay towards the critic at each step.
        batch: The transitions in an update, for each kind of arm.
        memory: The time steps that the replay buffer holds.
        warm_up: The time steps of random play before learning begins.
        explore: The probability of serving random arms at a step, after the warm-up.
        span: Multipliers are drawn uniformly between plus and minus this many times the range of the rewards.
        spread: The last layers' initial weights are drawn uniformly between plus and minus this.
    """

    hidden: tuple[int, int] = (128, 128)
    actor_rate: float = 1e-4
    critic_rate: float = 1e-3
    max_gamma: float = 0.99
    tracking: float = 1e-3
    batch: int = 64
    memory: int = 60_000
    warm_up: int = 1000
    explore: float = 0.05
    span: float = 1.0
    spread: float = 0.5


class DeepTop:
    def __init__(self, known: PriorKnowledge, generator: np.random.Generator, settings: Settings) -> None:
        checks.within("memory x n_arms, for deeptop,", [settings.memory, known.n_arms], 10**8)
        self.known, self.generator, self.settings = known, generator, settings
        self.step = 0
        self.states = states = StateInputs(known)
        self.actor = NetworkPerKind(states.kinds, states.inputs.shape[1], settings.hidden)
        self.critic = NetworkPerKind(states.kinds, states.inputs.shape[1] + 1, settings.hidden, late=1)
        for network in (self.actor, self.critic):
            torch.nn.init.uniform_(network.weights[-1], -settings.spread, settings.spread)
        self.target = copy.deepcopy(self.critic).requires_grad_(False)
        self.actor_optimiser = torch.optim.Adam(self.actor.parameters(), settings.actor_rate, fused=True)
        self.critic_optimiser = torch.optim.Adam(self.critic.parameters(), settings.critic_rate, fused=True)
        self.replay = np.empty((settings.memory, 4, known.n_arms), np.float32)  # state, action, reward and next state

    def act(self, seen: Observation) -> Array:
        exploring = self.step < self.settings.warm_up or self.generator.random() < self.settings.explore
        return 1 - self.generator.random(len(seen.states)) if exploring else self.indices()[seen.states]

    def _sample(self, states: Array) -> list[torch.Tensor]:
        """For each kind, some stored transitions of its arms. A kind without arms gets those of another."""
        shape = (self.states.kinds, self.settings.batch)
        arms = np.argsort(states)  # which puts the arms of each kind together
        ends = np.searchsorted(states[arms], self.known.blocks)
        places = ends[:-1, None] + self.generator.random(shape) * np.diff(ends)[:, None]
        times = self.generator.integers(min(self.step, len(self.replay)), size=shape)
        return list(torch.from_numpy(self.replay[times, :, arms.take(places.astype(int), mode="clip")]).unbind(2))

    def _q_values(self, critic: NetworkPerKind, inputs: torch.Tensor, multipliers: torch.Tensor) -> list[torch.Tensor]:
        """The Q-values of resting and of acting."""
        given = torch.cat([inputs, multipliers[:, :, None]], 2)
        return [critic(given, torch.full((*multipliers.shape, 1), action)) for action in (0.0, 1.0)]

    def learn(self, seen: Observation, served: Array, rewards: Array, following: Observation) -> None:
        settings = self.settings
        self.replay[self.step % len(self.replay)] = seen.states, served, rewards, following.states
        self.step += 1
        if self.step <= settings.warm_up:
            return
        states, actions, earned, nexts = self._sample(seen.states)
        inputs, later = self.states.inputs[states.long()], self.states.inputs[nexts.long()]
        multipliers = (2 * torch.rand(actions.shape) - 1) * settings.span * float(np.ptp(self.known.rewards))
        ahead = min(self.known.discount, settings.max_gamma) * torch.maximum(
            *self._q_values(self.target, later, multipliers)
        )
        values = self.critic(torch.cat([inputs, multipliers[:, :, None]], 2), actions[:, :, None])
        targets = earned - multipliers * actions + ahead
        _descend(self.critic_optimiser, (values - targets).square())
        indices = self.actor(inputs)
        with torch.no_grad():
            passive, active = self._q_values(self.critic, inputs, indices)
            for slow, fast in zip(self.target.parameters(), self.critic.parameters(), strict=True):
                slow.lerp_(fast, settings.tracking)
        _descend(self.actor_optimiser, (passive - active) * indices)

    def indices(self) -> Array:
        with torch.no_grad():
            return self.states.table(self.actor).double().numpy()


def _descend(optimiser: torch.optim.Optimizer, losses: torch.Tensor) -> None:
    optimiser.zero_grad()
    losses.mean(dim=1).sum().backward()
    optimiser.step()


PRESETS = {"deeptop": {"default": (partial(OnlineTrainer, DeepTop), Settings())}}
