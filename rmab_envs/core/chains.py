"""Finite Markov chains."""

import numpy as np

from rmab_envs.core.types import Array


def stationary_law(name: str, transitions: Array) -> Array:
    """The stationary distribution of `transitions`. A chain with several is refused, under the argument's `name`."""
    size = len(transitions)
    reach = (transitions > 0) | np.eye(size, dtype=bool)
    for _ in range(size.bit_length()):
        reach = reach.astype(float) @ reach.astype(float) > 0
    recurrent = reach.all(axis=0)
    if not recurrent.any():
        raise ValueError(f"{name} must have one stationary distribution, but its parts never meet")
    inner = transitions[np.ix_(recurrent, recurrent)]
    equations = inner.T - np.eye(len(inner))
    equations[0] = 1
    law = np.zeros(size)
    law[recurrent] = np.linalg.solve(equations, np.eye(len(inner))[0]).clip(0)
    return law / law.sum()
