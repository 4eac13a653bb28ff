"""RLlib: PPO in this process. The package in the id lets remote runners find it too."""

import gymnasium as gym
import ray
import torch
from ray.rllib.algorithms.ppo import PPOConfig

from baselines import evaluate

ID = "rmab_envs:rmab/EVCharging-v0"
N_ARMS = 10

ray.init(num_cpus=1, include_dashboard=False, _node_ip_address="127.0.0.1")
config = PPOConfig().environment(ID, env_config={"n_arms": N_ARMS}).env_runners(num_env_runners=0)
algorithm = config.training(train_batch_size_per_learner=480, num_epochs=2).build_algo()
for _ in range(3):
    algorithm.train()
module = algorithm.get_module()


def policy(obs):
    """The mean action, which is the first half of the network's outputs."""
    outputs = module.forward_inference({"obs": torch.as_tensor(obs[None])})
    return outputs["action_dist_inputs"][0, :N_ARMS].numpy()


print(evaluate(policy, gym.make(ID, n_arms=N_ARMS), episodes=50))
algorithm.stop()
ray.shutdown()
