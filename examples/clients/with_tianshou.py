"""Tianshou: DQN where the budget is one, so that the action is the arm to serve."""

import gymnasium as gym
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

import rmab_envs  # noqa: F401
from baselines import evaluate


def make():
    return gym.make("rmab/EVCharging-v0", n_arms=5, budget=1, action_mode="discrete")


env = make()
network = Net(state_shape=env.observation_space.shape, action_shape=env.action_space.n, hidden_sizes=[64])
policy = DiscreteQLearningPolicy(model=network, action_space=env.action_space, eps_training=0.2)
algorithm = DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-3), gamma=0.9, target_update_freq=100)
collector = Collector(algorithm, DummyVectorEnv([make] * 4), VectorReplayBuffer(10_000, 4), exploration_noise=True)
settings = OffPolicyTrainerParams(
    training_collector=collector,
    max_epochs=1,
    epoch_num_steps=4000,
    collection_step_num_env_steps=20,
    update_step_num_gradient_steps_per_sample=0.1,
    batch_size=64,
    show_progress=False,
)
algorithm.run_training(settings)


def greedy(obs):
    action_values = network(obs[None])[0]
    return int(action_values.argmax())


print(evaluate(greedy, env, episodes=50))
