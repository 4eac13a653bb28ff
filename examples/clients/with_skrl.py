"""skrl: PPO on the native vector environment."""

import gymnasium as gym
import torch
from skrl.agents.torch.ppo import PPO
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.trainers.torch import SequentialTrainer
from skrl.utils.model_instantiators.torch import deterministic_model, gaussian_model

import rmab_envs  # noqa: F401
from baselines import evaluate

native = gym.make_vec("rmab/EVCharging-v0", num_envs=32, n_arms=10, autoreset_mode="same-step")
envs = wrap_env(native)
spaces = {"observation_space": envs.observation_space, "action_space": envs.action_space, "device": envs.device}
layers = [{"name": "net", "input": "OBSERVATIONS", "layers": [32], "activations": "tanh"}]
models = {
    "policy": gaussian_model(**spaces, network=layers, output="ACTIONS"),
    "value": deterministic_model(**spaces, network=layers, output="ONE"),
}
memory = RandomMemory(memory_size=24, num_envs=envs.num_envs, device=envs.device)
settings = {"rollouts": 24, "experiment": {"write_interval": 0, "checkpoint_interval": 0}}
agent = PPO(models=models, memory=memory, cfg=settings, **spaces)
schedule = {"timesteps": 480, "headless": True, "disable_progressbar": True}
SequentialTrainer(cfg=schedule, env=envs, agents=agent).train()


def policy(obs):
    inputs = {"observations": torch.as_tensor(obs[None], device=envs.device)}
    outputs = models["policy"].act(inputs, role="policy")[1]
    return outputs["mean_actions"][0].detach().cpu().numpy()


print(evaluate(policy, native, episodes=50))
