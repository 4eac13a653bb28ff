"""Learns the policy that sees the crowd, by policy iteration on TD(λ) targets of the regret.

It begins as `lagrangian-smoothed`, and is that until a network has clearly beaten it on other episodes.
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


@dataclass(frozen=True)
class Settings:
    width: int = WIDTH
    traits: int = 24
    lags: int = 12
    rounds: int = 20  # of policy iteration, or more if they would pass `arm_steps`
    arm_steps: int = ARM_STEPS
    memory: int = 4  # rounds whose episodes are kept
    refits: int = 3  # in each round, the targets are worked out so often
    updates: float = 0.45  # after each of those, times the root of the round's steps
    batch: int = 1024
    rate: float = 1e-2
    trace: float = 0.5  # the λ of TD(λ)
    max_gamma: float = 0.97
    fade: int = 10  # stages before a truncation, over which a network that ignores the stage fades out
    trial_arm_steps: int = 600_000


class _Episodes(NamedTuple):
    """By stage and row."""

    group: torch.Tensor
    outcomes: torch.Tensor  # with a last axis over the arms
    cost: torch.Tensor  # the regret, up to a function of the stage and the level


def _traits(bandit: Bandit, advantage: Array, stages: Array, settings: Settings) -> torch.Tensor:
    """A few numbers for each outcome, so that outcomes which are alike learn from each other.

    They are the main components of how ready and how urgent the arm will be at each lag, if it always rests or acts,
    and every stage were like one of `stages`.
    """
    found = []
    for stage in stages:
        law, edge = bandit.law(stage), bandit.level_laws[stage] @ advantage[stage]
        urgent = edge > np.median(edge[bandit.ready] if bandit.ready.any() else 0) + 0.02 * np.abs(edge).max()
        for outcome in bandit.outcome:
            table = np.column_stack([bandit.ready, edge / (np.abs(edge).max() or 1), urgent])
            for _ in range(settings.lags):
                found.append(law @ table)
                table = found[-1][outcome]
    centred = np.hstack(found) - np.hstack(found).mean(axis=0)
    basis, sizes, _ = np.linalg.svd(centred / (centred.std(axis=0) + 1e-6), full_matrices=False)
    traits = (basis * np.sqrt(sizes))[:, : settings.traits]
    return torch.from_numpy(traits / (np.sqrt((traits**2).sum(axis=1).mean()) or 1)).float()


class _Regret(nn.Module):
    """`W`, in units of one step's noise. An embedding is linear in the traits, by weights that groups partly share."""

    def __init__(self, usual: torch.Tensor, traits: torch.Tensor, n_levels: int, n_arms: int, width: int) -> None:
        super().__init__()
        groups, shape = len(usual), (traits.shape[1], width)
        self.usual = usual  # the mean number of arms in each outcome, by group
        self.traits = traits / n_arms**0.5
        self.shared = nn.Parameter(0.5 * torch.randn(shape))
        self.by_level = nn.Parameter(torch.zeros(n_levels, *shape))
        self.by_stage = nn.Parameter(torch.zeros(groups // n_levels, n_levels, *shape), requires_grad=groups > n_levels)
        self.bias = nn.Parameter(torch.randn(width).repeat(groups, 1))
        self.readout, self.base = nn.Parameter(torch.zeros(groups, width)), nn.Parameter(torch.zeros(groups))

    def tables(self) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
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
    if not np.array_equal(arrays["outcome"], model.bandit.outcome) or arrays["n_arms"] != model.n_arms:
        raise ValueError("its network is for another number of arms, or for arms with other states")
    if "bias" not in arrays:
        return generic.lagrangian_smoothed(model)
    return Crowd(model, Network(*(arrays[name] for name in Network._fields)))


class CrowdLearner:
    def __init__(self, model: Model, seed: int, first_episode: int, settings: Settings | None = None) -> None:
        self.model, self.next_episode, self.settings = model, first_episode, settings or Settings()
        check_learnable(model, self.settings.width, self.settings.arm_steps)
        bandit, (horizon, n_levels, _) = model.bandit, model.bandit.shape
        size = n_levels * bandit.n_outcomes * self.settings.width
        steady = bandit.stationary and not np.ptp(bandit.budget)
        parts = 1 if steady and horizon > 5 * self.settings.fade else min(horizon, max(1, MAX_WEIGHTS // 4 // size))
        self.group = (np.arange(horizon) * parts // horizon)[:, None] * n_levels + np.arange(n_levels)
        self.fade = np.minimum(np.arange(horizon)[::-1] / (self.settings.fade if parts < horizon else 1), 1)
        self.samples = np.unique(np.linspace(0, horizon, 3 if parts == 1 else 13).astype(int)[1:-1])
        self.arm_values = smoothing.smoothed(model)
        self.premium = premium(bandit, self.arm_values)
        self.refund = relaxation.by_step_and_level(bandit).multiplier * bandit.budget[:, None]
        self.start = self.playing = self.kept = generic.lagrangian_smoothed(model)
        self._trial = int(np.clip(self.settings.trial_arm_steps // (model.n_arms * horizon), 24, 2000))
        self._to_beat = self._tried(self.start)

    def _tried(self, agent: Agent) -> Sample:
        return evaluate(agent, self.model, self._trial, seeds.VALIDATION + 10**9, num_threads=1, luck=True).sample

    def _play(self, rows: int) -> _Episodes:
        model, batch = self.model, Batch(self.model, rows)
        obs = batch.start(self.next_episode)
        self.next_episode += rows
        seen, served = [], []
        for _ in range(model.horizon):
            seen.append(model.locate(obs)[1:])
            obs, _, _ = batch.step(self.playing.priorities(obs, batch.keys))
            served.append(batch.served.copy())
        (levels, states), actions = map(np.array, zip(*seen, strict=True)), np.array(served)
        stages = np.arange(model.horizon)[:, None]
        place = (stages[..., None], levels[..., None], states)
        cost = (self.premium[place] - actions * self.arm_values.advantage[place]).sum(axis=2) + self.refund[stages, levels]
        arrays = (self.group[stages, levels].astype(np.int32), model.bandit.outcome[actions, states].astype(np.int32))
        return _Episodes(*map(torch.from_numpy, (*arrays, cost.astype(np.float32))))

    def _targets(self, network: _Regret, played: _Episodes) -> torch.Tensor:
        trace, gamma = self.settings.trace, min(self.model.discount, self.settings.max_gamma)
        with torch.no_grad():
            chunks = (part.flatten(0, 1).split(16_384) for part in played[:2])
            values = torch.cat([network(*pair) for pair in zip(*chunks, strict=True)]).view_as(played.cost).numpy()
        values *= self.fade[:, None]
        cost, targets = played.cost.numpy(), np.zeros_like(values)
        for t in range(len(targets) - 2, -1, -1):
            targets[t] = gamma * (cost[t + 1] + (1 - trace) * values[t + 1] + trace * targets[t + 1])
        return torch.from_numpy(targets)

    def learn(self, steps: int, report: Callable[[int], None]) -> None:
        settings, model, groups = self.settings, self.model, int(self.group.max()) + 1
        rows = (
            int(np.clip(steps // settings.rounds, model.horizon, settings.arm_steps // model.n_arms)) // model.horizon
        )
        rounds, memory = max(1, steps // (rows * model.horizon)), deque[_Episodes](maxlen=settings.memory)
        updates = int(1 + settings.updates * np.sqrt(rows * model.horizon))
        for turn in range(rounds):
            played = self._play(rows)
            if turn == 0:  # what is usual in each group is taken out, which changes no choice
                group, outcomes = played.group.flatten().long(), model.bandit.n_outcomes
                visits = torch.bincount(group, minlength=groups).clamp(min=1)
                level = (torch.bincount(group, played.cost.flatten(), groups) / visits).float()
                noise = float((played.cost - level[played.group]).std(correction=0)) or 1.0
                places = (group[:, None] * outcomes + played.outcomes.flatten(0, 1)).flatten()
                usual = torch.bincount(places, minlength=groups * outcomes).view(groups, -1) / visits[:, None]
                traits = _traits(model.bandit, self.arm_values.advantage, self.samples, settings)
                network = _Regret(usual, traits, self.group.shape[1], model.n_arms, settings.width)
                optimiser = torch.optim.Adam(network.parameters(), settings.rate, fused=True)
            memory.append(played._replace(cost=(played.cost - level[played.group]) / noise))
            kept = _Episodes(*(torch.cat(parts, dim=1) for parts in zip(*memory, strict=True)))
            fade = torch.from_numpy(self.fade).float().repeat_interleave(kept.cost.shape[1])
            optimiser.param_groups[0]["lr"] = settings.rate * (1 - turn / rounds) ** 2
            for _ in range(settings.refits):
                targets = self._targets(network, kept).flatten()
                for picks in torch.randint(len(targets), (updates, settings.batch)):
                    values = fade[picks] * network(kept.group.flatten()[picks], kept.outcomes.flatten(0, 1)[picks])
                    optimiser.zero_grad()
                    (values - targets[picks]).square().mean().backward()
                    optimiser.step()
            embedding, bias, readout = (table.detach().numpy() for table in network.tables())
            self.playing = Crowd(model, Network(self.group, self.fade, embedding, bias, noise * readout))
            report((turn + 1) * rows * model.horizon)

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
