"""TorchRL: a rollout of each family, and a few steps of REINFORCE on EV charging."""

import torch
from tensordict.nn import NormalParamExtractor, TensorDictModule
from torchrl.envs import GymEnv, check_env_specs
from torchrl.modules import ProbabilisticActor, TanhNormal

import rmab_envs  # noqa: F401
from baselines import evaluate

for id in ("EVCharging-v0", "TaskQueue-v0", "CapacityServer-v0", "ServiceDeferral-v0", "Tabular-v0"):
    check_env_specs(GymEnv(f"rmab/{id}"))

env = GymEnv("rmab/EVCharging-v0", n_arms=10)
network = torch.nn.Sequential(torch.nn.Linear(env.observation_spec["observation"].shape[0], 20), NormalParamExtractor())
module = TensorDictModule(network, in_keys=["observation"], out_keys=["loc", "scale"])
actor = ProbabilisticActor(module, in_keys=["loc", "scale"], distribution_class=TanhNormal)
optimiser = torch.optim.Adam(actor.parameters(), 1e-2)
for _ in range(200):
    with torch.no_grad():
        episode = env.rollout(24, actor)
    rewards = episode["next", "reward"].squeeze(-1)
    loss = -(actor.get_dist(episode).log_prob(episode["action"]) * rewards).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()


def policy(obs):
    location = network(torch.as_tensor(obs))[0]
    return location.detach().numpy()


print(evaluate(policy, env.unwrapped.model, episodes=50))
