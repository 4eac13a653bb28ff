"""Learns the policy that sees the crowd, by policy iteration on TD(λ) targets of the regret.

The network estimates the regret still to come after a choice. Its inputs are the arms' outcomes, which are their states
after the action and before chance acts (post-decision states). It has weights for each group, which is a level together
with a range of time steps.

The agent begins as `lagrangian-smoothed`, and stays that until a network has clearly beaten it on held-out episodes.
It plays only the horizon and the number of arms that it was trained for. With the default settings, arms x horizon may
be up to a million, and levels x states about 30,000.
"""

import io
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from baselines.agents import generic, smoothing
from baselines.agents.base import Agent
from baselines.agents.crowd import ARM_STEPS, MAX_WEIGHTS, WIDTH, Crowd, Network, check_learnable
from baselines.evaluation import seeds
from baselines.evaluation.adjustment import Sample
from baselines.evaluation.play import evaluate
from baselines.solvers import relaxation
from baselines.solvers.induction import premium
from rmab_envs.core.arms import Bandit
from rmab_envs.core.batch import Batch
from rmab_envs.core.model import Model
from rmab_envs.core.types import Array

MEMBER = "crowd.npz"

_URGENCY_MARGIN = 0.02  # a state is urgent if its advantage passes the median by this share of the largest
_STEADY_FADES = 5  # a stationary scenario with a horizon of more than this many fades gets one group for all steps
_WEIGHTS_FOR_GROUPS = MAX_WEIGHTS // 4  # other scenarios get as many groups as fit in this many weights
_SAMPLED_STEPS = 11  # evenly spaced time steps, from which the traits of a scenario that changes are computed
_CHUNK = 16_384  # steps whose values are computed at once, which bounds the memory
_TRIAL_EPISODES = (24, 2000)  # the least and the most on which a network is compared with `lagrangian-smoothed`
_TRIAL_SEED = seeds.VALIDATION + 10**9  # apart from the episodes that choose the checkpoint


@dataclass(frozen=True)
class Settings:
    """The settings of `crowd`.

    Attributes:
        width: The width of the network's hidden layer, which is also that of an outcome's embedding.
        traits: The number of features that describe each outcome.
        lags: How many time steps those features look ahead.
        rounds: The rounds of policy iteration. There are more if a round would otherwise exceed `arm_steps`.
        arm_steps: The most arm-steps that one round plays.
        memory: The number of latest rounds whose episodes are learned from.
        refits: How often the targets are computed afresh in each round.
        updates: The gradient steps after each of those, as a multiple of the square root of the round's time steps.
        batch: The time steps in a minibatch.
        rate: Adam's initial learning rate. It falls quadratically over the rounds.
        trace: The λ of TD(λ).
        max_gamma: The highest discount that is used in learning. A scenario's own is lowered to this.
        fade: A network that does not know the exact time step is faded out over this many steps before the end.
        trial_arm_steps: The arm-steps on which each checkpoint is compared with `lagrangian-smoothed`.
    """

    width: int = WIDTH
    traits: int = 24
    lags: int = 12
    rounds: int = 20
    arm_steps: int = ARM_STEPS
    memory: int = 4
    refits: int = 3
    updates: float = 0.45
    batch: int = 1024
    rate: float = 1e-2
    trace: float = 0.5
    max_gamma: float = 0.97
    fade: int = 10
    trial_arm_steps: int = 600_000


class _Episodes(NamedTuple):
    """Played episodes. The first two axes of each tensor are the time step and the episode."""

    group: torch.Tensor
    outcomes: torch.Tensor  # with a last axis over the arms
    cost: torch.Tensor  # the regret, up to a function of the time step and the level


def _traits(bandit: Bandit, advantage: Array, stages: Array, settings: Settings) -> torch.Tensor:
    """A few numbers for each outcome, so that outcomes which are alike learn from each other.

    They are the principal components of how ready and how urgent the arm will be at each lag, if it always rests or
    always acts, and if every time step were like one of `stages`.
    """
    found = []
    for stage in stages:
        transitions = bandit.law(stage)
        mean_advantage = bandit.level_laws[stage] @ advantage[stage]
        largest = np.abs(mean_advantage).max()
        median = np.median(mean_advantage[bandit.ready] if bandit.ready.any() else 0)
        urgent = mean_advantage > median + _URGENCY_MARGIN * largest
        for outcome in bandit.outcome:
            table = np.column_stack([bandit.ready, mean_advantage / (largest or 1), urgent])
            for _ in range(settings.lags):
                found.append(transitions @ table)
                table = found[-1][outcome]
    centred = np.hstack(found) - np.hstack(found).mean(axis=0)
    basis, sizes, _ = np.linalg.svd(centred / (centred.std(axis=0) + 1e-6), full_matrices=False)
    traits = (basis * np.sqrt(sizes))[:, : settings.traits]
    return torch.from_numpy(traits / (np.sqrt((traits**2).sum(axis=1).mean()) or 1)).float()


class _ValueNetwork(nn.Module):
    """The regret still to come, in standard deviations of one step's regret. It is `W` of `baselines.agents.crowd`.

    An outcome's embedding is linear in its traits, by weights that the groups partly share.
    """

    def __init__(self, usual: torch.Tensor, traits: torch.Tensor, n_levels: int, n_arms: int, width: int) -> None:
        super().__init__()
        groups = len(usual)
        shape = (traits.shape[1], width)
        self.usual = usual  # the mean number of arms in each outcome, by group
        self.traits = traits / n_arms**0.5
        self.shared = nn.Parameter(0.5 * torch.randn(shape))
        self.by_level = nn.Parameter(torch.zeros(n_levels, *shape))
        self.by_stage = nn.Parameter(torch.zeros(groups // n_levels, n_levels, *shape), requires_grad=groups > n_levels)
        self.bias = nn.Parameter(torch.randn(width).repeat(groups, 1))
        self.readout = nn.Parameter(torch.zeros(groups, width))
        self.base = nn.Parameter(torch.zeros(groups))

    def tables(self) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The embedding, the bias and the readout, as a `Network` holds them."""
        embedding = self.traits @ (self.shared + self.by_level + self.by_stage).flatten(0, 1)
        return embedding, self.bias - (self.usual[:, None] @ embedding)[:, 0], self.readout / len(self.bias.T) ** 0.5

    def forward(self, group: torch.Tensor, outcomes: torch.Tensor) -> torch.Tensor:
        embedding, bias, readout = self.tables()
        places = outcomes + group[:, None] * embedding.shape[1]
        total = nn.functional.embedding_bag(places, embedding.flatten(0, 1), mode="sum") + bias.index_select(0, group)
        ramp = total + torch.sqrt(total * total + 1)
        return (ramp * readout.index_select(0, group)).sum(dim=1) + self.base.index_select(0, group)


def load(model: Model, stored: bytes) -> Agent:
    arrays = np.load(io.BytesIO(stored), allow_pickle=False)
    if arrays["n_arms"] != model.n_arms:
        raise ValueError(
            f"it was trained on {arrays['n_arms']} arms, and this scenario has {model.n_arms}. Its network cannot play "
            "another number of arms: train it again on this scenario"
        )
    if not np.array_equal(arrays["outcome"], model.bandit.outcome):
        raise ValueError("it was trained on arms whose states differ from those here: train it again on this scenario")
    if "bias" not in arrays:
        return generic.lagrangian_smoothed(model)
    return Crowd(model, Network(*(arrays[name] for name in Network._fields)))


class CrowdLearner:
    def __init__(self, model: Model, seed: int, first_episode: int, settings: Settings | None = None) -> None:
        self.model, self.next_episode, self.settings = model, first_episode, settings or Settings()
        check_learnable(model, self.settings.width, self.settings.arm_steps)
        bandit = model.bandit
        horizon, n_levels, _ = bandit.shape
        steady = bandit.stationary and not np.ptp(bandit.budget)
        if steady and horizon > _STEADY_FADES * self.settings.fade:
            periods = 1
        else:
            weights_per_period = n_levels * bandit.n_outcomes * self.settings.width
            periods = min(horizon, max(1, _WEIGHTS_FOR_GROUPS // weights_per_period))
        period_of_step = np.arange(horizon) * periods // horizon
        self.group = period_of_step[:, None] * n_levels + np.arange(n_levels)
        self.n_groups = int(self.group.max()) + 1
        steps_left = np.arange(horizon)[::-1]
        self.fade = np.minimum(steps_left / (self.settings.fade if periods < horizon else 1), 1)
        n_samples = 1 if periods == 1 else _SAMPLED_STEPS
        self.samples = np.unique(np.linspace(0, horizon, n_samples + 2).astype(int)[1:-1])
        self.arm_values = smoothing.smoothed(model)
        self.premium = premium(bandit, self.arm_values)
        self.refund = relaxation.by_step_and_level(bandit).multiplier * bandit.budget[:, None]
        self.start = self.playing = self.kept = generic.lagrangian_smoothed(model)
        self._trial = int(np.clip(self.settings.trial_arm_steps // (model.n_arms * horizon), *_TRIAL_EPISODES))
        self._to_beat = self._tried(self.start)

    def _tried(self, agent: Agent) -> Sample:
        return evaluate(agent, self.model, self._trial, _TRIAL_SEED, num_threads=1, luck=True).sample

    def _play(self, rows: int) -> _Episodes:
        """Play `rows` new episodes with the present policy."""
        model = self.model
        batch = Batch(model, rows)
        obs = batch.start(self.next_episode)
        self.next_episode += rows
        situations, served = [], []
        for _ in range(model.horizon):
            situations.append(model.locate(obs))
            obs, _, _ = batch.step(self.playing.priorities(obs, batch.keys))
            served.append(batch.served.copy())
        _, levels, states = map(np.array, zip(*situations, strict=True))
        actions = np.array(served)
        stages = np.arange(model.horizon)[:, None]
        place = (stages[..., None], levels[..., None], states)
        arm_regrets = self.premium[place] - actions * self.arm_values.advantage[place]
        cost = arm_regrets.sum(axis=2) + self.refund[stages, levels]
        return _Episodes(
            torch.from_numpy(self.group[stages, levels].astype(np.int32)),
            torch.from_numpy(model.bandit.outcome[actions, states].astype(np.int32)),
            torch.from_numpy(cost.astype(np.float32)),
        )

    def _targets(self, network: _ValueNetwork, played: _Episodes) -> torch.Tensor:
        """The TD(λ) targets: for each step, the discounted regret of the steps after it."""
        trace = self.settings.trace
        gamma = min(self.model.discount, self.settings.max_gamma)
        with torch.no_grad():
            chunks = (part.flatten(0, 1).split(_CHUNK) for part in (played.group, played.outcomes))
            values = torch.cat([network(*pair) for pair in zip(*chunks, strict=True)]).view_as(played.cost).numpy()
        values *= self.fade[:, None]
        cost = played.cost.numpy()
        targets = np.zeros_like(values)
        for t in range(len(targets) - 2, -1, -1):
            targets[t] = gamma * (cost[t + 1] + (1 - trace) * values[t + 1] + trace * targets[t + 1])
        return torch.from_numpy(targets)

    def _group_means(self, played: _Episodes) -> tuple[torch.Tensor, torch.Tensor]:
        """For each group, the mean cost of a step, and the mean number of arms in each outcome."""
        n_outcomes = self.model.bandit.n_outcomes
        group = played.group.flatten().long()
        visits = torch.bincount(group, minlength=self.n_groups).clamp(min=1)
        total_cost = torch.bincount(group, played.cost.flatten(), self.n_groups)
        places = (group[:, None] * n_outcomes + played.outcomes.flatten(0, 1)).flatten()
        total_arms = torch.bincount(places, minlength=self.n_groups * n_outcomes).view(self.n_groups, -1)
        return (total_cost / visits).float(), total_arms / visits[:, None]

    def _fit(self, network: _ValueNetwork, optimiser: torch.optim.Optimizer, played: _Episodes, updates: int) -> None:
        """Policy evaluation: regress the network on its targets, which are computed afresh a few times."""
        fade = torch.from_numpy(self.fade).float().repeat_interleave(played.cost.shape[1])
        group = played.group.flatten()
        outcomes = played.outcomes.flatten(0, 1)
        for _ in range(self.settings.refits):
            targets = self._targets(network, played).flatten()
            for picks in torch.randint(len(targets), (updates, self.settings.batch)):
                values = fade[picks] * network(group[picks], outcomes[picks])
                optimiser.zero_grad()
                (values - targets[picks]).square().mean().backward()
                optimiser.step()

    def learn(self, steps: int, report: Callable[[int], None]) -> None:
        settings, model = self.settings, self.model
        wanted_steps = np.clip(steps // settings.rounds, model.horizon, settings.arm_steps // model.n_arms)
        rows = int(wanted_steps) // model.horizon
        round_steps = rows * model.horizon
        rounds = max(1, steps // round_steps)
        updates = int(1 + settings.updates * np.sqrt(round_steps))
        memory = deque[_Episodes](maxlen=settings.memory)
        for turn in range(rounds):
            played = self._play(rows)
            if turn == 0:  # costs and inputs are centred in each group, which changes no choice
                mean_cost, usual = self._group_means(played)
                scale = float((played.cost - mean_cost[played.group]).std(correction=0)) or 1.0
                traits = _traits(model.bandit, self.arm_values.advantage, self.samples, settings)
                network = _ValueNetwork(usual, traits, self.group.shape[1], model.n_arms, settings.width)
                optimiser = torch.optim.Adam(network.parameters(), settings.rate, fused=True)
            memory.append(played._replace(cost=(played.cost - mean_cost[played.group]) / scale))
            remembered = _Episodes(*(torch.cat(parts, dim=1) for parts in zip(*memory, strict=True)))
            optimiser.param_groups[0]["lr"] = settings.rate * (1 - turn / rounds) ** 2
            self._fit(network, optimiser, remembered, updates)
            embedding, bias, readout = (table.detach().numpy() for table in network.tables())
            self.playing = Crowd(model, Network(self.group, self.fade, embedding, bias, scale * readout))
            report((turn + 1) * round_steps)

    def agent(self) -> Agent:
        gain = self._tried(self.playing).less(self._to_beat)
        if gain.low > 0.5 * gain.margin:  # three standard errors, since this is asked at every checkpoint
            self.kept = self.playing
        return self.kept

    def contents(self) -> dict[str, bytes]:
        buffer = io.BytesIO()
        network: dict[str, Array] = self.kept.network._asdict() if isinstance(self.kept, Crowd) else {}
        np.savez(buffer, outcome=self.model.bandit.outcome, n_arms=self.model.n_arms, **network)  # type: ignore[arg-type]
        return {MEMBER: buffer.getvalue()}


PRESETS = {"crowd": {"default": (CrowdLearner, Settings())}}
