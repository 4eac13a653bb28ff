"""Arms that wear out, or recover, while they are left alone."""

from typing import Any

import numpy as np

from rmab_envs.core import checks
from rmab_envs.problems.problem import Problem, moves, types
from rmab_envs.tabular.model import Arms, check_size


class Maintenance(Problem):
    """Machines earn by their condition, from broken to new. Left alone they decay, and a repair mostly renews them.

    The dynamics, the start and the even spread of `durability` over the machines are in the code of Akbarzadeh,
    Adulyasak and Delage, "Planning and Learning in Risk-Aware Restless Multi-Arm Bandits", for 2 to 5 states and 3 to 5
    steps. The sizes and the long horizon are ours, and we do not divide the rewards by it.

    Args:
        n_states: The conditions of a machine.
    """

    @staticmethod
    def arms(n_arms: int, n_states: Any) -> Arms:
        size = checks.integer("n_states", n_states, 2, 100)
        check_size(n_arms, size)
        state, new = np.arange(size), size - 1
        prob = np.linspace(0.1 / size, 1 / size, n_arms).round(2).clip(max=1 / new)[:, None]
        lower = [(worse, prob * (state > worse)) for worse in range(1, new)]
        passive = moves(size, (state, (size - state) * prob), *lower)
        passive[:, :, 0] = (1 - passive[:, :, 1:].sum(axis=2)).clip(0)
        active = moves(size, (state, (new - state) * prob), (new, 1 - (new - state) * prob))
        features = {"condition": state / new, "durability": prob * new}
        return Arms(passive, active, state / new, state / new, 1.0 * (state == new), features)


class Recovering(Problem):
    """An advertisement earns `peak * (1 - exp(-rate * wait))`, where `wait` counts the slots since it was last shown.

    Nothing is random. Every setting is in the code of Nakhleh, Ganji, Hsieh, Hou and Shakkottai, "NeurWIN: Neural
    Whittle Index Network for Restless Bandits Via Deep RL", which serves 1 of 4, 1 of 10 and 25 of 100.

    Args:
        peaks: The most that a showing earns, for each type of advertisement.
        rates: How fast each type recovers.
        max_wait: The wait at which the count stops.
    """

    dealt = ("peaks", "rates")

    @staticmethod
    def arms(n_arms: int, peaks: Any, rates: Any, max_wait: Any) -> Arms:
        size = checks.integer("max_wait", max_wait, 2, 10_000)
        lists = {name: checks.numbers(name, values, [0, 1], 0) for name, values in (("peaks", peaks), ("rates", rates))}
        (peak, rate), wait = types(n_arms, size, **lists), np.arange(1, size + 1)
        payoff = -peak * np.expm1(-rate * wait)
        features = {"wait": wait, "payoff": payoff, "peak": peak, "rate": rate}
        waiting = moves(size, (np.minimum(wait, size - 1), 1))
        return Arms(waiting, moves(size, (0, 1)), np.zeros(size), payoff, 1.0 * (wait == 1), features)
