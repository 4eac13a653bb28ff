"""Abstract arms, on which papers test their theory of the long-run average reward."""

from typing import Any, Literal, get_args

import numpy as np

from rmab_envs.core import checks
from rmab_envs.problems.problem import Problem, draws, moves
from rmab_envs.tabular.model import Arms, check_size

Rewards = Literal["uniform", "dirichlet"]
_NEGLIGIBLE = 1e-7  # the authors' code sets smaller chances to 0


class Circulant(Problem):
    """Each arm moves on a ring of four states: forwards if it is active, and backwards if it is passive. One state
    pays, and its neighbour costs.

    Dynamics:
        The states are 0 to 3. In each time step an arm stays where it is with the chance 1/2. Otherwise it moves from
        `s` to `(s + 1) % 4` if it is active, and to `(s - 1) % 4` if it is passive. The first state is uniform.

    Action:
        The action gives each arm a priority. The `budget` arms with the highest priorities are active, and the others
        are passive.

    Reward:
        An arm earns -1 in state 0, 1 in state 3 and nothing in the others, under either action.

    Observation:
        - `state`: the number of the arm's state, divided by 3.
        - `one_hot`: the same state as a vector.

    Source:
        Avrachenkov and Borkar, "Whittle index based Q-learning for restless bandits with average reward".

    Our choices:
        The uniform start and the horizon are ours.

    Unconfirmed:
        The transitions and rewards come from other groups' code, and were not checked against the paper's full text.
        That the paper serves 20 of 100 arms is unconfirmed.
    """

    @staticmethod
    def arms(n_arms: int) -> Arms:
        state = np.arange(4)
        rewards = np.array([-1.0, 0, 0, 1])
        back, forward = (moves(4, (state, 0.5), ((state + step) % 4, 0.5)) for step in (-1, 1))
        return Arms(back, forward, rewards, rewards)


class Restart(Problem):
    """A passive arm ages through five states, and earns less in each. An active arm earns nothing, and restarts.

    Dynamics:
        The states are 0 to 4. An active arm goes to state 0. A passive arm goes from `s` to `min(s + 1, 4)` with the
        chance 0.9, and otherwise to state 0. The first state is uniform.

    Action:
        The action gives each arm a priority. The `budget` arms with the highest priorities are active, and the others
        are passive.

    Reward:
        A passive arm in state `s` earns `0.9**(s + 1)`. An active arm earns nothing.

    Observation:
        - `state`: the number of the arm's state, divided by 4.
        - `one_hot`: the same state as a vector.

    Source:
        Avrachenkov and Borkar, "Whittle index based Q-learning for restless bandits with average reward".

    Our choices:
        The horizon is ours.

    Unconfirmed:
        The transitions, the rewards and the start come from other groups' code, and were not checked against the
        paper's full text. That the paper serves 20 of 100 arms is unconfirmed.
    """

    @staticmethod
    def arms(n_arms: int) -> Arms:
        state = np.arange(5)
        return Arms(
            moves(5, (np.minimum(state + 1, 4), 0.9), (0, 0.1)), moves(5, (0, 1)), 0.9 ** (state + 1), np.zeros(5)
        )


class ThreeState(Problem):
    """A counterexample for the Whittle index policy. The arm is indexable, yet the policy cycles, and stays about 8%
    below the upper bound however many arms there are.

    Dynamics:
        The states are 0 to 2, and every arm starts in state 0. The transition matrices have a row for each state. To
        three decimals, they are:

        - passive: `[[0.022, 0.102, 0.875], [0.034, 0.172, 0.794], [0.523, 0.455, 0.022]]`
        - active: `[[0.149, 0.304, 0.547], [0.568, 0.411, 0.020], [0.253, 0.273, 0.474]]`

    Action:
        The action gives each arm a priority. The `budget` arms with the highest priorities are active, and the others
        are passive.

    Reward:
        An active arm earns about 0.374 in state 0, 0.117 in state 1 and 0.079 in state 2. A passive arm earns nothing.

    Observation:
        - `state`: the number of the arm's state, divided by 2.
        - `one_hot`: the same state as a vector.

    Source:
        Hong, Xie, Chen and Wang, "Restless Bandits with Average Reward: Breaking the Uniform Global Attractor
        Assumption". Every setting is in their code. The example is due to Gast, Gaujal and Yan.

    Our choices:
        The rows are given to eight decimals. We rescale them so that they add up to 1.

    Unconfirmed:
        We read the settings from the authors' code, and did not check them against the paper's full text.
    """

    @staticmethod
    def arms(n_arms: int) -> Arms:
        passive = [[2232142, 10229283, 87538575], [3426605, 17175704, 79397691], [52324756, 45523298, 2151947]]
        active = [[14874601, 30435809, 54689589], [56845754, 41117331, 2036915], [25265570, 27310439, 47423990]]
        P0, P1 = (np.divide(rows, np.sum(rows, axis=1, keepdims=True)) for rows in (passive, active))
        return Arms(P0, P1, np.zeros(3), np.array([0.37401552, 0.11740814, 0.07866135]), np.eye(3)[0])


class Conveyor(Problem):
    """Each arm travels round a loop of eight states, and is paid at its end. The right action moves it slowly forwards,
    and the wrong one lets it slide back.

    Dynamics:
        The states are 0 to 7. The right action is to be active in states 0 to 3, and passive in states 4 to 7. Under
        the right action, an arm moves from `s` to `(s + 1) % 8` with the chance 0.1. Under the wrong one, it moves to
        `s - 1` with the chance `[0, 1, 0.48, 0.47, 0.46, 0.45, 0.44, 0.43][s]`. Otherwise it stays. It starts in state
        1 with the chance 1/3, and otherwise in state 2.

    Action:
        The action gives each arm a priority. The `budget` arms with the highest priorities are active, and the others
        are passive.

    Reward:
        A passive arm in state 7 earns 0.1. Every other reward is 0.

    Observation:
        - `state`: the number of the arm's state, divided by 7.
        - `one_hot`: the same state as a vector.

    Source:
        Hong, Xie, Chen and Wang, "Restless Bandits with Average Reward: Breaking the Uniform Global Attractor
        Assumption". Every setting is in their code.

    Our choices:
        The authors start exactly a third of the arms in state 1. We draw each arm's start independently.

    Unconfirmed:
        We read the settings from the authors' code, and did not check them against the paper's full text.
    """

    @staticmethod
    def arms(n_arms: int) -> Arms:
        state = np.arange(8)
        slide = np.array([0, 1, 0.48, 0.47, 0.46, 0.45, 0.44, 0.43])
        right = moves(8, ((state + 1) % 8, 0.1), (state, 0.9))
        wrong = moves(8, (np.maximum(state - 1, 0), slide), (state, 1 - slide))
        P0, P1 = np.vstack([wrong[:4], right[4:]]), np.vstack([right[:4], wrong[4:]])
        return Arms(P0, P1, 0.1 * (state == 7), np.zeros(8), np.array([0, 1, 2, 0, 0, 0, 0, 0]) / 3)


class RandomArms(Problem):
    """Arms whose transitions and rewards are drawn at random. An arm that is drawn need not be indexable.

    Dynamics:
        An arm has `n_states` states, and starts in a uniform one. Each row of its passive and active transition
        matrices is drawn once from a symmetric Dirichlet distribution. Chances below `1e-7` are set to 0, and the row
        is rescaled. `n_kinds` such arms are drawn, and arm `i` is of the kind `i % n_kinds`.

    Action:
        The action gives each arm a priority. The `budget` arms with the highest priorities are active, and the others
        are passive.

    Reward:
        An arm has a reward for each state and action, which is drawn once. With `rewards="uniform"`, each is uniform
        from 0 to 1. With `rewards="dirichlet"`, each action's rewards are drawn like a row of transitions.

    Observation:
        - `state`: the number of the arm's state, scaled to `[0, 1]`.
        - `one_hot`: the same as a vector. It is shown for arms of up to 64 states.
        - `kind`: the number of the arm's kind, scaled to `[0, 1]`. It is shown only if there are several kinds.

    Source:
        Hong, Xie, Chen and Wang, "Unichain and Aperiodicity are Sufficient for Asymptotic Optimality of Average-Reward
        Restless Bandits". The recipe is in their code. It has ten states, one kind, and a concentration of 1, 0.2 or,
        for their hard instances, 0.05.

    Our choices:
        The choice among their variants, the budget's share, the horizon and any further kinds are ours.

    Unconfirmed:
        We read the settings from the authors' code, and did not check them against the paper's full text.

    Args:
        n_states: The number of states of an arm.
        n_kinds: How many different arms are drawn.
        concentration: The parameter of the Dirichlet distribution. A small value puts most of a row on a few states.
        rewards: How the rewards are drawn: `"uniform"` or `"dirichlet"`.
        arm_seed: The seed from which the arms are drawn. It is separate from the seeds of the episodes.
    """

    @staticmethod
    def arms(n_arms: int, n_states: Any, n_kinds: Any, concentration: Any, rewards: Rewards, arm_seed: Any) -> Arms:
        from scipy import special

        size = checks.integer("n_states", n_states, 2, 10_000)
        kinds = checks.integer("n_kinds", n_kinds, 1, n_arms)
        concentration = checks.number("concentration", concentration, 0.01, 1e6)
        check_size(kinds, size)
        uniform = draws(arm_seed, kinds, 2 * (size + 1) * size).reshape(kinds, 2, size + 1, size)
        rows = special.gammaincinv(concentration, uniform).clip(1e-300)
        rows[rows < _NEGLIGIBLE * rows.sum(axis=-1, keepdims=True)] = 0
        rows /= rows.sum(axis=-1, keepdims=True)
        paid = rows if checks.choice("rewards", rewards, get_args(Rewards)) == "dirichlet" else uniform
        return Arms(rows[:, 0, :-1], rows[:, 1, :-1], paid[:, 0, -1], paid[:, 1, -1])
