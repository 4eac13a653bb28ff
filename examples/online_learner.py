"""An online learner of your own, and the curve of its online regret."""

import gymnasium as gym
import numpy as np

from baselines.learning import online_regret

EXPLORATION = 0.1  # the share of the steps with random priorities
STEP_SIZE_DECAY = 0.6  # the n-th update of a value has the step size n ** -0.6
PASSIVE, ACTIVE = 0, 1


class QLearner:
    """Learns one arm's action values by Q-learning, and serves the arms that gain most from it."""

    def __init__(self, n_states, discount):
        self.values = np.zeros((n_states, 2))
        self.visits = np.zeros((n_states, 2))
        self.discount = discount
        self.rng = np.random.default_rng(0)

    def act(self, seen):
        """A priority for each arm."""
        if self.rng.random() < EXPLORATION:
            return self.rng.random(len(seen.states))
        return self.values[seen.states, ACTIVE] - self.values[seen.states, PASSIVE]

    def learn(self, seen, served, rewards, following):
        """Update the values from one step of all the arms."""
        taken = (seen.states, served)
        self.visits[taken] += 1
        target = rewards + self.discount * self.values[following.states].max(axis=1)
        self.values[taken] += (target - self.values[taken]) / self.visits[taken] ** STEP_SIZE_DECAY


env = gym.make("rmab_envs:rmab/Engagement-v0")
model = env.unwrapped.model
learner = QLearner(n_states=model.bandit.shape[-1], discount=model.discount)
curve = online_regret(learner, env, episodes=200)
every_twentieth = slice(19, None, 20)
for steps, regret in zip(curve.steps[every_twentieth], curve.regret[every_twentieth], strict=True):
    print(f"after {steps} steps, {regret:.1f} behind {curve.baseline}")
