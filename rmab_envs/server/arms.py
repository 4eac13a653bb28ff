"""Describes jobs to the solvers. Each kind has the state "done", and then one state for each attained service."""

from typing import Protocol

import numpy as np
from scipy import sparse

from rmab_envs.core import checks
from rmab_envs.core.arms import MAX_NODES, Bandit, Rules, matrix
from rmab_envs.core.types import Array


class Server(Rules, Protocol):
    """What the description reads of the model."""

    blocks: Array
    kind_of: Array
    delay: bool

    @property
    def survival(self) -> Array: ...

    def capacity(self, slots: int) -> Array: ...


def describe(model: Server) -> Bandit:
    """The arms. They may idle, unlike the server: service never hurts, so the optimum is the same."""
    size = int(model.blocks[-1])
    checks.within("horizon x states, for the solvers,", [model.horizon, size], MAX_NODES)
    state = np.arange(size)
    done, end = (np.repeat(edges, np.diff(model.blocks)) for edges in (model.blocks[:-1], model.blocks[1:]))
    ready = state > done
    capacities, phase = np.unique(model.capacity(model.horizon), return_inverse=True)
    laws = [matrix(state, state, np.ones(size), (size, size))]
    rewards = []
    for capacity in capacities:
        further = np.where(ready, np.minimum(state + capacity, end), done)
        goes_on = model.survival[further] / np.where(ready, model.survival[:-1], 1)
        columns = np.append(np.minimum(further, end - 1), done)
        laws.append(matrix(np.tile(state, 2), columns, np.append(goes_on, 1 - goes_on), (size, size)))
        waiting = ready / -model.n_arms
        rewards.append([waiting, waiting] if model.delay else [np.zeros(size), ready * (1 - goes_on)])
    kinds = len(model.blocks) - 1
    return Bandit(
        outcome=np.arange(2 * size).reshape(2, size),
        laws=sparse.vstack(laws, format="csr"),
        rewards=np.array(rewards),
        phase=phase,
        ready=ready,
        blocks=model.blocks,
        starts=matrix(np.arange(kinds), model.blocks[:-1] + 1, np.ones(kinds), (kinds, size)),
        start_of=model.kind_of,
        budget=model.budget[:-1],
        discount=model.discount,
        allow_idle=True,
        terminates=True,
        gain=np.zeros((model.horizon, 1)),
        varying=state + size,
    )
