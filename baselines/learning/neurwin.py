"""NeurWIN (Nakhleh, Ganji, Hsieh, Hou and Shakkottai, 2021): a network that learns the Whittle index.

An arm is active with the probability `sigmoid(sensitivity * (index(state) - multiplier))`, where the multiplier, the
price of being active, is the index of some other state. REINFORCE then raises the return net of that price. Its
baseline is the mean of episodes that share their arrivals.
"""

import io
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from baselines.agents.base import Agent
from baselines.learning import neurwin_paper as paper
from baselines.learning.arms import UnconstrainedArms
from rmab_envs.core import streams
from rmab_envs.core.model import Model
from rmab_envs.core.types import Array

MEMBER = "neurwin.npz"


@dataclass(frozen=True)
class Settings:
    """The default settings of `neurwin`, which are ours and not the paper's.

    Attributes:
        hidden: The widths of the two hidden layers.
        rate: Adam's initial learning rate. It falls linearly to zero.
        sensitivity: The slope of the sigmoid that turns an index, minus the multiplier, into the probability of acting.
        replicas: The episodes that share their arrivals. Their mean return is the baseline of REINFORCE.
        arms: The least number of distinct arms in one update. Each has a multiplier of its own.
        slots: The time steps of a training episode, unless the horizon is shorter.
        max_gamma: The highest discount that is used in learning. A scenario's own is lowered to this.
    """

    hidden: tuple[int, int] = (16, 32)
    rate: float = 3e-3
    sensitivity: float = 5.0
    replicas: int = 5
    arms: int = 40
    slots: int = 40
    max_gamma: float = 0.99


def _inputs(model: Model, obs: Array) -> torch.Tensor:
    """Each arm's features, with the context that an index may depend on: not the budget, nor a truncation."""
    fields = model.split(obs)
    parts = [obs[:, : model.n_arms * model.arm_size].reshape(len(obs), model.n_arms, -1)]
    for field in model.context_fields:
        if not field.name.startswith("budget") and (field.name != "time_left" or model.terminates):
            parts.append(np.repeat(fields[field.name].reshape(len(obs), 1, -1), model.n_arms, axis=1))
    return torch.from_numpy(np.concatenate(parts, axis=-1))


class NeurwinAgent(Agent):
    def __init__(self, model: Model, weights: bytes | None = None, hidden: tuple[int, int] = Settings.hidden) -> None:
        super().__init__(model)
        arrays = None if weights is None else np.load(io.BytesIO(weights), allow_pickle=False)
        first, second = hidden if arrays is None else arrays["2.weight"].shape[::-1]
        size = _inputs(model, model.observation_space().low[None]).shape[-1]
        layers = (nn.Linear(size, first), nn.ReLU(), nn.Linear(first, second), nn.ReLU(), nn.Linear(second, 1))
        self.network = nn.Sequential(*layers)
        if arrays is not None:
            self.network.load_state_dict({name: torch.from_numpy(arrays[name]) for name in arrays})

    def priorities(self, obs: Array, keys: Array) -> Array:
        with torch.no_grad():
            return nn.functional.softsign(self.network(_inputs(self.model, obs))[..., 0]).numpy()

    def batch_indices(self, obs: Array) -> Array:
        with torch.no_grad():
            return self.network(_inputs(self.model, obs))[..., 0].numpy()


class NeurwinLearner:
    def __init__(self, model: Model, seed: int, first_episode: int, settings: Settings | None = None) -> None:
        self.model, self.first_episode, self.settings = model, first_episode, settings or Settings()
        self.groups = math.ceil(self.settings.arms / model.n_arms)
        self.arms = UnconstrainedArms(model, self.groups * self.settings.replicas)
        self.generator = np.random.default_rng(seed)
        self._agent = NeurwinAgent(model, hidden=self.settings.hidden)

    def learn(self, steps: int, report: Callable[[int], None]) -> None:
        settings, model, network = self.settings, self.model, self._agent.network
        slots = min(settings.slots, model.horizon)
        gamma = min(model.discount, settings.max_gamma)
        steps_per_update = slots * self.arms.batch.rows
        updates = max(1, steps // steps_per_update)
        optimiser = torch.optim.Adam(network.parameters(), settings.rate)
        annealing = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, updates)
        visited = None
        for update in range(updates):
            seeds = streams.consecutive(self.first_episode + update * self.groups, self.groups)
            seen = self.arms.reset(np.tile(seeds, settings.replicas))
            visited = _inputs(model, seen.obs).flatten(0, 1) if visited is None else visited
            with torch.no_grad():
                references = visited[self.generator.integers(len(visited), size=(self.groups, model.n_arms))]
                multiplier = network(references)[..., 0].repeat(settings.replicas, 1)
                inputs, actions, gains = [], [], []
                for _ in range(slots):
                    inputs.append(_inputs(model, seen.obs))
                    chance = torch.sigmoid(settings.sensitivity * (network(inputs[-1])[..., 0] - multiplier)).numpy()
                    actions.append(self.generator.random(chance.shape) < chance)
                    seen, rewards = self.arms.step(seen, actions[-1])
                    gains.append(rewards - multiplier.numpy() * actions[-1])
            for t in range(slots - 2, -1, -1):  # from rewards to returns-to-go
                gains[t] += gamma * gains[t + 1]
            returns = np.reshape(gains, (slots, settings.replicas, -1))
            advantage = torch.from_numpy(returns - returns.mean(axis=1, keepdims=True)).float().flatten()

            states = torch.stack(inputs)
            logits = settings.sensitivity * (network(states)[..., 0] - multiplier)
            taken = torch.from_numpy(np.array(actions)).float()
            negative_log_probability = nn.functional.binary_cross_entropy_with_logits(logits, taken, reduction="none")
            optimiser.zero_grad()
            (negative_log_probability.flatten() * advantage).mean().backward()
            optimiser.step()
            annealing.step()
            visited = states.flatten(0, 2)
            report((update + 1) * steps_per_update)

    def agent(self) -> NeurwinAgent:
        return self._agent

    def contents(self) -> dict[str, bytes]:
        buffer = io.BytesIO()
        np.savez(buffer, **{name: value.numpy() for name, value in self._agent.network.state_dict().items()})
        return {MEMBER: buffer.getvalue()}


PRESETS = {"neurwin": {"default": (NeurwinLearner, Settings()), "paper": (paper.PaperLearner, paper.Settings())}}
