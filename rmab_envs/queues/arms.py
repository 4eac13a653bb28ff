"""Describes nodes to the solvers. A state is a belief: where it began, and how many steps ago."""

from typing import Protocol

import numpy as np

from rmab_envs.core import checks
from rmab_envs.core.arms import MAX_NODES, Bandit, Rules, matrix
from rmab_envs.core.types import Array
from rmab_envs.queues import kernel

_SETTLED = 1e-12  # a belief that moves less than this in a step has reached its limit
_MAX_AGES = 1000  # the most steps for which a belief is followed
_MAX_ENTRIES = 4_000_000  # states x lengths


class Nodes(Rules, Protocol):
    """What the description reads of the model."""

    moves: Array
    priors: Array
    capacity: int

    def check_observation(self, obs: Array) -> None: ...


class Beliefs:
    """Numbers the beliefs by origin and age, up to a last age.

    If beliefs have settled by the last age, or no episode gets that far, a node that waits longer stays in
    that state, and the description is exact. Otherwise the node shows its length for free and begins
    again. A scheduler can only gain by that, so a bound on the described arms is a bound on the real ones.
    """

    def __init__(self, model: Nodes, ages: int | None = None) -> None:
        """`ages` sets the last age, and a belief then stays as it is. An index that ignores time needs that."""
        self.model = model
        passive, active = model.moves
        lengths = len(passive)
        self.origins, self.origin_of = np.unique(np.vstack([active, model.priors]), axis=0, return_inverse=True)
        self.origin_of = self.origin_of.ravel()
        room = min(_MAX_ENTRIES // lengths, MAX_NODES // model.horizon) // (len(self.origins) + lengths)
        self.ages = self._settling_age(ages or min(model.horizon, _MAX_AGES, max(room, 1)))
        self.exact = self.ages >= model.horizon or self._settling_age(self.ages + 1) == self.ages
        self.reveals = not self.exact and ages is None
        if self.reveals:
            self.origins = np.vstack([self.origins, passive])

    def _settling_age(self, most: int) -> int:
        belief = self.origins
        for age in range(1, most):
            belief, before = belief @ self.model.moves[0], belief
            if np.abs(belief - before).max() < _SETTLED:
                return age
        return most

    def states(self, obs: Array) -> Array:
        """The state of each node in a batch of observations."""
        model = self.model
        model.check_observation(obs)
        return kernel.look_up(obs, model.n_arms, model.capacity + 1, model.horizon, self.origin_of, self.ages)

    def describe(self) -> Bandit:
        model, lengths = self.model, self.model.capacity + 1
        size = len(self.origins) * self.ages
        checks.within("horizon x beliefs, for the solvers,", [model.horizon, size], MAX_NODES)
        checks.within("beliefs x lengths, for the solvers,", [size, lengths], MAX_NODES)
        layers = [self.origins]
        for _ in range(1, self.ages):
            layers.append(layers[-1] @ model.moves[0])
        belief = np.stack(layers, axis=1).reshape(size, lengths)
        state = np.arange(size)
        last = state % self.ages == self.ages - 1

        def shown(states: Array, action: int, origins: Array) -> tuple[Array, Array, Array]:
            """The rows, columns and chances of the transitions that reveal a length, and so begin a new belief."""
            rows = np.repeat(states + action * size, lengths)
            return rows, np.tile(origins * self.ages, len(states)), belief[states].ravel()

        waiting = state[~last] if self.reveals else state
        entries = [
            (waiting, waiting + ~last[waiting], np.ones(len(waiting))),
            shown(state, 1, self.origin_of[:lengths]),
        ]
        if self.reveals:
            entries.append(shown(state[last], 0, np.arange(len(self.origins))[-lengths:]))
        rows, columns, values = (np.concatenate(parts) for parts in zip(*entries, strict=True))
        first, start_of = np.unique(self.origin_of[lengths:] * self.ages, return_inverse=True)
        return Bandit(
            outcome=np.arange(2 * size).reshape(2, size),
            laws=matrix(rows, columns, values, (2 * size, size)),
            rewards=np.array([[np.zeros(size), 1 - belief[:, 0]]]),
            phase=np.zeros(model.horizon, np.int64),
            ready=np.ones(size, bool),
            blocks=np.array([0, size]),
            starts=matrix(np.arange(len(first)), first, np.ones(len(first)), (len(first), size)),
            start_of=np.broadcast_to(start_of, model.n_arms),
            budget=model.budget[:-1],
            discount=model.discount,
            allow_idle=model.allow_idle,
            terminates=False,
            gain=np.zeros((model.horizon, 1)),
        )
