"""A small PyTorch learner of your own: trained for three seeds, compared with the baselines, and explained.

    python own_learner.py [--updates N]

The learner is REINFORCE. One network gives each charger its priority, and the environment serves the highest ones.
"""

import argparse

import gymnasium as gym
import torch

import rmab_envs  # noqa: F401 (it registers the ids)
from baselines import Trained, compare_agents, evaluate, explain

ID = "rmab/EVChargingPeak-v0"
EPISODES, COPIES = 16, 8  # each update plays some episodes several times, with different noise
NOISE = 0.3  # the standard deviation of the priorities while it explores
CHECKS = 10  # points of the learning curve


class Policy(torch.nn.Module):
    batched = True  # so that it is given many observations at once

    def __init__(self, model):
        super().__init__()
        self.model = model
        self.network = torch.nn.Sequential(torch.nn.LazyLinear(32), torch.nn.Tanh(), torch.nn.Linear(32, 1))

    def forward(self, obs):
        fields = self.model.split(obs)  # tensors, since obs is one
        own = torch.stack([fields["lead"], fields["work"]], dim=-1)
        shared = fields["costs"].unsqueeze(-2).expand(-1, self.model.n_arms, -1)
        return self.network(4 * torch.cat([own, shared], dim=-1) - 2).squeeze(-1).tanh()

    @torch.no_grad()
    def predict(self, obs):
        return self(torch.as_tensor(obs)).numpy(), None


def loss_of_one_batch(policy, envs, first_seed):
    """Play each episode in several copies. A copy that earns more than the others from a step on is reinforced."""
    obs, _ = envs.reset(seed=[first_seed + row // COPIES for row in range(envs.num_envs)])
    log_chances, rewards = [], []
    for _ in range(policy.model.horizon):
        priorities = torch.distributions.Normal(policy(torch.as_tensor(obs)), NOISE)
        action = priorities.sample()
        has_work = torch.as_tensor(policy.model.ready(obs))
        log_chances.append((priorities.log_prob(action) * has_work).sum(dim=-1))
        obs, reward, *_ = envs.step(action.numpy())
        rewards.append(torch.as_tensor(reward))
    to_come = torch.stack(rewards).flip(0).cumsum(0).flip(0).reshape(-1, EPISODES, COPIES)
    advantage = (to_come - to_come.mean(dim=-1, keepdim=True)).flatten(1)
    return -(torch.stack(log_chances) * advantage).mean()


def train(seed, updates):
    torch.manual_seed(seed)
    envs = gym.make_vec(ID, num_envs=EPISODES * COPIES)
    model = envs.unwrapped.model
    policy = Policy(model)
    optimiser = torch.optim.Adam(policy.parameters(), lr=0.02)
    curve = []
    for update in range(1, updates + 1):
        optimiser.zero_grad()
        # The seeds of training and of validation lie far from those of the comparison, which begin at 0.
        loss_of_one_batch(policy, envs, first_seed=(1 + seed) * 10**8 + update * EPISODES).backward()
        optimiser.step()
        if update % max(updates // CHECKS, 1) == 0 or update == updates:
            validation = evaluate(policy, model, episodes=100, seed=10**7, luck=True)
            curve.append((update * envs.num_envs * model.horizon, validation.estimate))
    return Trained(policy, curve, given_model=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--updates", type=int, default=150)
    seeds = [train(seed, parser.parse_args().updates) for seed in range(3)]

    rivals = {name: name for name in ("lagrangian-smoothed", "whittle", "random")}
    results = compare_agents({"reinforce": seeds, **rivals}, ID, episodes=500)
    print(results)
    results.save("results.json")
    results.plot_curves().savefig("curves.pdf")
    report = explain([seed.agent for seed in seeds], ID, name="reinforce")
    print(report)
    report.plot().savefig("explanation.pdf")
