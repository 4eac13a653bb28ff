"""Splits an episode's return into a bound, the regret of its choices, and luck.

Under Lagrange multipliers, let `surplus` be an arm's advantage of acting less the multiplier. The regret of a step is

    the sum over ready arms of (max(surplus, 0) - served * surplus)  +  multiplier * (budget - arms served)

which is never negative. For every policy that does not see the future, and every episode,

    return = bound - the discounted sum of the regrets + luck

where luck is a sum of terms "the value of the next state, less its expectation", and so has mean zero.
"""

import numpy as np

from rmab_envs.core.compiled import kernel
from rmab_envs.core.types import Array


@kernel
def _regrets(
    advantage: Array, multiplier: Array, budget: Array, situation: tuple[Array, ...], served: Array, out: Array
) -> None:
    steps, levels, states = situation
    for row in range(len(out)):
        by_state = advantage[steps[row], levels[row]]
        price = multiplier[steps[row], levels[row]]
        total = price * budget[steps[row]]
        for arm in range(states.shape[1]):
            own = by_state[np.uintp(states[row, arm])]
            total += max(own - price, 0.0) - served[row, arm] * own
        out[row] = total


def regrets(advantage: Array, multiplier: Array, budget: Array, situation: tuple[Array, ...], served: Array) -> Array:
    """The regret of each row's step.

    The sum may run over all arms: one that is not ready has no advantage, and a multiplier is never negative there.
    """
    out = np.empty(len(served))
    _regrets(advantage, np.ascontiguousarray(multiplier), budget, situation, served, out)
    return out
