"""Minari: an offline data set of an index policy's episodes, with their `info`."""

import gymnasium as gym
import minari
import numpy as np

import rmab_envs  # noqa: F401
from baselines import evaluate, make_agent

env = minari.DataCollector(gym.make("rmab/EVCharging-v0", n_arms=10), record_infos=True)
agent = make_agent("whittle", env)
for seed in range(10):
    obs, _ = env.reset(seed=seed)
    done = False
    while not done:
        action, _ = agent.predict(obs)
        obs, _, terminated, truncated, _ = env.step(action)
        done = terminated or truncated
dataset = env.create_dataset("charging/whittle-v0", algorithm_name="whittle", description="Ten chargers")

result = evaluate(agent, dataset.recover_environment(), episodes=10)
assert np.allclose([episode.rewards.sum() for episode in dataset], result.returns)
assert np.allclose([episode.infos["served"].sum() for episode in dataset], result.totals["served"])
print(result)
