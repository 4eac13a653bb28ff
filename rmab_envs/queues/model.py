"""Nodes with hidden task queues, of which a fixed number is scheduled in each slot."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rmab_envs.core import checks, render, streams
from rmab_envs.core.model import Field, Model, Situation, decode, default_budget
from rmab_envs.core.types import Array
from rmab_envs.queues import kernel

if TYPE_CHECKING:
    from rmab_envs.core.arms import Bandit
    from rmab_envs.queues.arms import Beliefs

MAX_CAPACITY = 1000


def figure_5_chain(capacity: int) -> Array:
    """The passive and the active transitions of the paper's Figure 5."""
    up, down = np.zeros((2, 2, capacity))
    up[0], down[0], down[1] = 0.1, 0.05, 0.95
    up[:, 0], down[0, -1] = (0.15, 0.05), 0.1
    moves = np.array([np.diag(up[action], 1) + np.diag(down[action], -1) for action in (0, 1)])
    return moves + np.eye(capacity + 1) * (1 - moves.sum(axis=2, keepdims=True))


class QueueModel(Model):
    """Each node has a hidden queue of tasks that come and expire. Scheduling a node reveals its length, and earns 1
    unless it is empty.

    The model of Iannello, Simeone and Spagnolini.

    Args:
        passive: The transition matrix over the lengths, at rest.
        active: The same when scheduled. If one is given alone, the other is Figure 5's, with a warning.
        queue_capacity: Instead: the chain of the paper's Figure 5, at this capacity.
        initial_belief: One row, or one per node. Uniform by default.
        observation: `"belief"`, or `"raw"` for only what the last slot revealed.
    """

    family = "queues"
    statistics = kernel.STATISTICS
    reward_parts = ("tasks_completed",)
    rivals = (("passive", "queue_capacity"), ("active", "queue_capacity"))
    step_kernel = kernel.step
    reset_kernel = kernel.reset
    observe_kernel = kernel.observe

    def __init__(
        self,
        *,
        n_arms: int,
        budget: int,
        horizon: int,
        discount: float,
        passive: Any = None,
        active: Any = None,
        queue_capacity: int | None = None,
        initial_belief: Any = None,
        allow_idle: bool = False,
        observation: str = "belief",
        action_mode: str = "priority",
    ) -> None:
        self.set_rules(n_arms, budget, horizon, discount, allow_idle, action_mode=action_mode)
        self.moves = self._read_moves(passive, active, queue_capacity)
        self.capacity = len(self.moves[0]) - 1
        lengths = self.capacity + 1
        checks.within("n_arms x the lengths of a queue", [self.n_arms, lengths])
        uniform = np.full(lengths, 1 / lengths)
        priors = checks.laws("initial_belief", uniform if initial_belief is None else initial_belief, [1, 2], lengths)
        priors = np.atleast_2d(priors)
        if len(priors) not in (1, self.n_arms):
            raise ValueError(f"initial_belief must have one row, or one for each of {n_arms} nodes; got {len(priors)}")
        self.priors = priors[:1] if (priors == priors[0]).all() else priors
        self.raw = checks.choice("observation", observation, ("belief", "raw")) == "raw"
        if self.raw:
            fields = [Field("scheduled"), Field("length")] + [Field("prior", lengths)] * (len(self.priors) > 1)
        else:
            fields = [Field("belief", lengths), Field("seen"), Field("age")]
        self.set_fields(fields, [Field("budget_share")])

    @staticmethod
    def _read_moves(passive: Any, active: Any, queue_capacity: Any) -> Array:
        """Both matrices. One that is not given is Figure 5's, at the size of the other."""
        given: dict[int, Array] = {}
        for action, (name, value) in enumerate((("passive", passive), ("active", active))):
            if value is not None:
                given[action] = checks.stochastic(name, value, size=len(given[0]) if given else None)
                queue_capacity = checks.integer(f"the size of {name}", len(given[action]), 2, MAX_CAPACITY + 1) - 1
        moves = figure_5_chain(checks.integer("queue_capacity", queue_capacity, 1, MAX_CAPACITY))
        for action, matrix in given.items():
            moves[action] = matrix
        return moves

    @classmethod
    def fit_defaults(cls, defaults: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        if "initial_belief" in given:
            priors = checks.laws("initial_belief", given["initial_belief"], [1, 2])
            if priors.ndim == 2 and len(priors) > 1:
                defaults["n_arms"] = len(priors)
        return default_budget(defaults, given.get("n_arms", defaults["n_arms"]))

    @classmethod
    def remarks(cls, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
        absent = {"passive", "active"} - {*given}
        alone = absent - {*defaults} if len(absent) == 1 else ()
        return [f"you gave no {name} matrix: that of the paper's Figure 5 is used" for name in alone]

    @cached_property
    def tables(self) -> kernel.Tables:
        sums = streams.cumulative(self.moves)
        return kernel.Tables(self.horizon, self.allow_idle, self.raw, self.budget, self.moves, sums, self.priors)

    def new_state(self, rows: int) -> tuple[Array, ...]:
        """The hidden length, the belief, the length last seen or -1, the slots since, `ready`, and room to work."""
        shape, lengths = (rows, self.n_arms), self.capacity + 1
        checks.within("num_envs x n_arms x the lengths of a queue", [*shape, lengths])
        length, seen, age = np.zeros((3, *shape), np.int32)
        belief, before = np.zeros((2, rows, lengths, self.n_arms))
        return length, belief, seen, age, np.ones(shape, np.int16), before

    def redraw_hidden(self, keys: Array, stages: Array, state: tuple[Array, ...]) -> None:
        kernel.draw_lengths(np.arange(len(keys)), keys, stages, state)

    def history(self, obs: Array) -> tuple[Array, Array]:
        """For each node, the length last seen (-1 if never) and the slots that it has waited since."""
        fields = self.split(obs)
        return decode(fields["seen"], self.capacity + 1) - 1, decode(fields["age"], self.horizon)

    @cached_property
    def beliefs(self) -> "Beliefs":
        """The beliefs that the scheduler can hold about a node."""
        from rmab_envs.queues.arms import Beliefs

        return Beliefs(self)

    @cached_property
    def bandit(self) -> "Bandit":  # type: ignore[override]
        return self.beliefs.describe()

    def check_arms(self) -> None:
        if self.raw:
            raise checks.NotApplicableError("it needs observation='belief'")

    @property
    def approximation(self) -> str | None:
        return None if self.beliefs.exact else f"beliefs still move after {self.beliefs.ages:,} slots, the limit here"

    def locate(self, obs: Array) -> Situation:
        self.check_arms()
        return Situation(self.stage(obs), np.zeros(len(obs), np.int32), self.beliefs.states(obs))

    def picture(self, stage: int, state: tuple[Array, ...], served: Array) -> render.Picture:
        length, belief = state[:2]
        bars = [
            render.Bar(
                f"node {arm}",
                [(length[arm] / self.capacity, "served" if served[arm] else "load")],
                f"holds {length[arm]}, believed busy {1 - belief[0, arm]:.0%}",
            )
            for arm in range(min(self.n_arms, render.MAX_ROWS))
        ]
        title = f"slot {stage} of {self.horizon}, {self.budget[0]} servers"
        legend = {"load": "hidden tasks", "served": "hidden tasks of a node just scheduled"}
        return render.Picture(title, bars, legend, {}, self.n_arms - len(bars))
