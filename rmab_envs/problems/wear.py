"""Arms that wear out, or recover, while they are left alone."""

from typing import Any

import numpy as np

from rmab_envs.core import checks
from rmab_envs.problems.problem import Problem, moves, types
from rmab_envs.tabular.model import Arms, check_size


class Maintenance(Problem):
    """Machines earn by their condition, from broken to new. Left alone they decay, and a repair usually makes them new.

    Dynamics:
        With `S = n_states`, a machine's state runs from 0 (broken) to `S - 1` (new), and it starts new. Each machine
        has a parameter `p`. These are evenly spread from `0.1 / S` to `1 / S`, and rounded to two decimals.

        Left alone in a state `s` above 0, a machine stays with the chance `(S - s) * p`. It falls to each of the states
        1 to `s - 1` with the chance `p`, and otherwise it breaks. A broken machine stays broken until it is repaired. A
        repair fails with the chance `(S - 1 - s) * p` and changes nothing. Otherwise the machine becomes new.

    Action:
        The action gives each machine a priority. Up to `budget` machines are repaired: those with the highest positive
        priorities.

    Reward:
        A machine in state `s` earns `s / (S - 1)`, whether it is repaired or not.

    Observation:
        - `condition`: `s / (S - 1)`.
        - `durability`: `(S - 1) * p`, the chance that a working machine does not break in a step when it is left alone.

    Source:
        Akbarzadeh, Adulyasak and Delage, "Planning and Learning in Risk-Aware Restless Multi-Arm Bandits". The
        dynamics, the start and the spread of `p` are in their code, for 2 to 5 states and 3 to 5 time steps.

    Our choices:
        The sizes and the long horizon are ours. The authors divide the rewards by the horizon, and we do not.

    Unconfirmed:
        We read the settings from the authors' code, and did not check them against the paper's full text.

    Args:
        n_states: The number of conditions that a machine can be in.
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
    """An advertisement earns little if it was shown a moment ago. Its appeal recovers while it is not shown.

    Dynamics:
        An advertisement's state is its wait: the number of time steps since it was last shown. Showing it sets the wait
        to 1. Otherwise the wait grows by 1, up to `max_wait`. Every wait starts at 1, and nothing is random.

    Action:
        The action gives each advertisement a priority. The `budget` advertisements with the highest priorities are
        shown.

    Reward:
        An advertisement that is shown earns `peak * (1 - exp(-rate * wait))`. The others earn nothing.

    Observation:
        - `wait`: the advertisement's wait, as a share of `max_wait`.
        - `payoff`: what showing it now would earn.
        - `peak`, `rate`: its parameters.

        Each of the last three is divided by its largest value, if that is above 1.

    Source:
        Nakhleh, Ganji, Hsieh, Hou and Shakkottai, "NeurWIN: Neural Whittle Index Network for Restless Bandits Via Deep
        RL". Every setting is in their code, which serves 1 of 4, 1 of 10 and 25 of 100 arms.

    Our choices:
        The id takes the smallest of their three sizes.

    Unconfirmed:
        We read the settings from the authors' code, and did not check them against the paper's full text.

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
        peak, rate = types(n_arms, size, **lists)
        wait = np.arange(1, size + 1)
        payoff = -peak * np.expm1(-rate * wait)
        features = {"wait": wait, "payoff": payoff, "peak": peak, "rate": rate}
        waiting = moves(size, (np.minimum(wait, size - 1), 1))
        return Arms(waiting, moves(size, (0, 1)), np.zeros(size), payoff, 1.0 * (wait == 1), features)
