"""A Stable-Baselines3 policy in which all arms share one small network, so it plays any number of them."""

from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import nn

from rmab_envs.unwrap import model_of


def shared_policy_kwargs(env: Any) -> dict[str, Any]:
    """The `policy_kwargs` that tell `SharedArmPolicy` where an observation's arms end."""
    model = model_of(env)
    return {"arm_size": model.arm_size, "context_size": model.context_size}


class _ArmNetwork(nn.Module):
    """Two layers on each arm's features and the context, whose part of the first layer is computed once."""

    def __init__(self, arm_size: int, context_size: int, width: int) -> None:
        super().__init__()
        self.own, self.context = nn.Linear(arm_size, width), nn.Linear(context_size, width, bias=False)
        self.rest = nn.Sequential(nn.Tanh(), nn.Linear(width, width), nn.Tanh())

    def forward(self, obs: torch.Tensor) -> torch.Tensor:
        cut = obs.shape[1] - self.context.in_features
        arms = obs[:, :cut].reshape(len(obs), -1, self.own.in_features)
        return self.rest(self.own(arms) + self.context(obs[:, cut:])[:, None])


class _Networks(nn.Module):
    """The actor scores each arm. The critic averages over arms."""

    def __init__(self, arm_size: int, context_size: int, width: int, action_space: spaces.Space) -> None:
        super().__init__()
        self.actor, self.score = _ArmNetwork(arm_size, context_size, width), nn.Linear(width, 1)
        self.critic = _ArmNetwork(arm_size, context_size, width)
        self.pooled = nn.Sequential(nn.Linear(width, width), nn.Tanh())
        self.bounded = isinstance(action_space, spaces.Box)
        self.choices = int(action_space.n) if isinstance(action_space, spaces.Discrete) else 0

    def forward(self, obs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(obs), self.forward_critic(obs)

    def forward_actor(self, obs: torch.Tensor) -> torch.Tensor:
        scores = self.score(self.actor(obs))[..., 0]
        if self.bounded:
            return torch.tanh(scores)  # priorities that are clipped to the space would tie
        return nn.functional.pad(scores, (0, max(0, self.choices - scores.shape[1])))  # idling scores 0

    def forward_critic(self, obs: torch.Tensor) -> torch.Tensor:
        return self.pooled(self.critic(obs).mean(dim=1))


class SharedArmPolicy(ActorCriticPolicy):
    """For PPO and A2C, in any action mode: `PPO(SharedArmPolicy, envs, policy_kwargs=shared_policy_kwargs(envs))`."""

    def __init__(self, *args: Any, arm_size: int, context_size: int, width: int = 32, **kwargs: Any) -> None:
        self.sizes = {"arm_size": arm_size, "context_size": context_size, "width": width}
        super().__init__(*args, **{"log_std_init": -1.5, **kwargs})

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self.sizes

    def _build(self, lr_schedule: Schedule) -> None:
        networks = _Networks(**self.sizes, action_space=self.action_space)
        self.mlp_extractor = networks  # type: ignore[assignment]
        self.action_net, self.value_net = nn.Identity(), nn.Linear(self.sizes["width"], 1)
        self.log_std = nn.Parameter(torch.full((1,), float(self.log_std_init)))
        for module, gain in ((networks, np.sqrt(2)), (networks.score, 0.01), (self.value_net, 1)):
            module.apply(partial(self.init_weights, gain=gain))
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore
