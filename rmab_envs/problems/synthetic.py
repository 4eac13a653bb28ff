"""Arms without a story, on which the theory of the long run is tested."""

from typing import Any

import numpy as np

from rmab_envs.core import checks
from rmab_envs.problems.problem import Problem, draws, moves
from rmab_envs.tabular.model import Arms, check_size


class Circulant(Problem):
    """Four states on a ring, where 3 pays 1 and 0 costs 1. Half the time an arm moves: on if active, else back.

    From Avrachenkov and Borkar, "Whittle index based Q-learning for restless bandits with average reward". The arrays
    are those of other groups' code. That the paper serves 20 of 100 arms is unconfirmed. The start and the horizon are
    ours.
    """

    @staticmethod
    def arms(n_arms: int) -> Arms:
        state, rewards = np.arange(4), np.array([-1.0, 0, 0, 1])
        back, forward = (moves(4, (state, 0.5), ((state + step) % 4, 0.5)) for step in (-1, 1))
        return Arms(back, forward, rewards, rewards)


class Restart(Problem):
    """A passive arm mostly climbs five states, and earns less at each. An active one earns nothing, and restarts.

    From the same paper as `Circulant`. The arrays and the uniform start are those of other groups' code. That the paper
    serves 20 of 100 arms is unconfirmed. The horizon is ours.
    """

    @staticmethod
    def arms(n_arms: int) -> Arms:
        state = np.arange(5)
        return Arms(
            moves(5, (np.minimum(state + 1, 4), 0.9), (0, 0.1)), moves(5, (0, 1)), 0.9 ** (state + 1), np.zeros(5)
        )


class ThreeState(Problem):
    """An indexable arm on which the index policy cycles, and stays 8% under the bound however many arms there are.

    Due to Gast, Gaujal and Yan. Every setting is in the code of Hong, Xie, Chen and Wang, "Restless Bandits with
    Average Reward: Breaking the Uniform Global Attractor Assumption". We rescale the rows, which are given to eight
    decimals.
    """

    @staticmethod
    def arms(n_arms: int) -> Arms:
        passive = [[2232142, 10229283, 87538575], [3426605, 17175704, 79397691], [52324756, 45523298, 2151947]]
        active = [[14874601, 30435809, 54689589], [56845754, 41117331, 2036915], [25265570, 27310439, 47423990]]
        P0, P1 = (np.divide(rows, np.sum(rows, axis=1, keepdims=True)) for rows in (passive, active))
        return Arms(P0, P1, np.zeros(3), np.array([0.37401552, 0.11740814, 0.07866135]), np.eye(3)[0])


class Conveyor(Problem):
    """Eight states in a loop, which pays at its end. The right action creeps forward, and the wrong one slides back.

    It is right to be active in the first four. Every setting is in the code of Hong, Xie, Chen and Wang, "Restless
    Bandits with Average Reward: Breaking the Uniform Global Attractor Assumption". They start exactly a third of the
    arms in state 1 and the rest in 2; we draw each arm's start with those chances.
    """

    @staticmethod
    def arms(n_arms: int) -> Arms:
        state, slide = np.arange(8), np.array([0, 1, 0.48, 0.47, 0.46, 0.45, 0.44, 0.43])
        right = moves(8, ((state + 1) % 8, 0.1), (state, 0.9))
        wrong = moves(8, (np.maximum(state - 1, 0), slide), (state, 1 - slide))
        P0, P1 = np.vstack([wrong[:4], right[4:]]), np.vstack([right[:4], wrong[4:]])
        return Arms(P0, P1, 0.1 * (state == 7), np.zeros(8), np.array([0, 1, 2, 0, 0, 0, 0, 0]) / 3)


class RandomArms(Problem):
    """`n_kinds` arms whose rows are Dirichlet draws, dealt in turn. A draw need not be indexable.

    The recipe is in the code of Hong, Xie, Chen and Wang, "Unichain and Aperiodicity are Sufficient for Asymptotic
    Optimality of Average-Reward Restless Bandits": ten states, one kind, and a `concentration` of 1, 0.2 or, for their
    hard instances, 0.05. `rewards` are "uniform" on (0, 1), or "dirichlet". The choice among these, the budget's share,
    the horizon and any further kinds are ours.

    Args:
        n_states: The states of an arm.
        n_kinds: How many different arms are drawn.
        concentration: That of the Dirichlet law.
        rewards: `"uniform"` or `"dirichlet"`.
        arm_seed: Draws the arms, apart from the seed of any episode.
    """

    @staticmethod
    def arms(n_arms: int, n_states: Any, n_kinds: Any, concentration: Any, rewards: Any, arm_seed: Any) -> Arms:
        from scipy import special

        size, kinds = checks.integer("n_states", n_states, 2, 10_000), checks.integer("n_kinds", n_kinds, 1, n_arms)
        concentration = checks.number("concentration", concentration, 0.01, 1e6)
        check_size(kinds, size)
        uniform = draws(arm_seed, kinds, 2 * (size + 1) * size).reshape(kinds, 2, size + 1, size)
        rows = special.gammaincinv(concentration, uniform).clip(1e-300)
        rows *= rows >= 1e-7 * rows.sum(axis=-1, keepdims=True)
        rows /= rows.sum(axis=-1, keepdims=True)
        paid = rows if checks.choice("rewards", rewards, ("uniform", "dirichlet")) == "dirichlet" else uniform
        return Arms(rows[:, 0, :-1], rows[:, 1, :-1], paid[:, 0, -1], paid[:, 1, -1])
