"""Nodes with hidden task queues, of which a fixed number is scheduled in each time step."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from rmab_envs.core import checks, render, streams
from rmab_envs.core.model import ActionMode, Field, Model, Situation, decode, default_budget
from rmab_envs.core.types import Array
from rmab_envs.queues import kernel

if TYPE_CHECKING:
    from rmab_envs.core.arms import Bandit
    from rmab_envs.queues.arms import Beliefs

MAX_CAPACITY = 1000
Observation = Literal["belief", "raw"]


def figure_5_chain(capacity: int) -> Array:
    """The passive and the active transitions of the paper's Figure 5."""
    up, down = np.zeros((2, 2, capacity))
    passive, active = 0, 1
    up[passive] = 0.1
    up[passive, 0] = 0.15
    up[active, 0] = 0.05
    down[passive] = 0.05
    down[passive, -1] = 0.1
    down[active] = 0.95
    moves = np.array([np.diag(up[action], 1) + np.diag(down[action], -1) for action in (passive, active)])
    return moves + np.eye(capacity + 1) * (1 - moves.sum(axis=2, keepdims=True))


class QueueModel(Model):
    """Each node has a hidden queue of tasks that come and expire. Scheduling a node reveals its length, and earns 1
    unless it is empty.

    Dynamics:
        Each arm is a node, and its state is the length of its queue. In each time step the length moves by the matrix
        `active` if the node is scheduled, and by the matrix `passive` if it is not. The scheduler sees a length only
        when it schedules the node, before the move. The first lengths are drawn from `initial_belief`.

        By default, a passive queue grows by one task with the chance 0.1, or 0.15 if it is empty. It loses one with the
        chance 0.05, or 0.1 if it is full. A scheduled queue loses one task with the chance 0.95. If it is empty, it
        gains one with the chance 0.05.

    Action:
        The action gives each node a priority. The `budget` nodes with the highest priorities are scheduled, whatever
        their signs. With `allow_idle=True`, only nodes with a positive priority are.

    Reward:
        Each scheduled node earns 1 if its queue is not empty. `info` has the counts `tasks_completed` and `served`.

    Observation:
        - `belief`: the chance of each length of the node's queue, given all that has been seen.
        - `seen`: the length last seen plus 1, divided by the number of lengths. It is 0 if the node was never
          scheduled.
        - `age`: the steps that the node has waited since, as a share of the horizon.

        With `observation="raw"`, a node shows only whether it was `scheduled` in the last step and, if so, the `length`
        that was revealed. If the nodes' initial beliefs differ, each also shows its own as `prior`.

    Source:
        Iannello, Simeone and Spagnolini, "On the Optimal Scheduling of Independent, Symmetric and Time-Sensitive
        Tasks". The default matrices, budget, discount and initial belief are those of its Figure 5.

    Our choices:
        The horizon is ours.

    Unconfirmed:
        In Figure 5, the passive chances of a full queue do not add up to 1. We read them as 0.9 to stay, and 0.1 to
        lose a task.

    Args:
        passive: The transition matrix over the lengths, for a node that is not scheduled.
        active: The transition matrix for a node that is scheduled. If you give only one of the two matrices, the other
            is that of the paper's Figure 5, and a warning says so.
        queue_capacity: The most tasks in a queue. It selects the matrices of Figure 5, in place of your own.
        initial_belief: The distribution of the first length: one row, or one for each node. By default it is uniform.
        observation: `"belief"`, or `"raw"` to show only what the last step revealed.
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
        observation: Observation = "belief",
        action_mode: ActionMode = "priority",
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
        self.raw = checks.choice("observation", observation, get_args(Observation)) == "raw"
        if self.raw:
            fields = [Field("scheduled"), Field("length")]
            if len(self.priors) > 1:
                fields.append(Field("prior", lengths))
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

    def new_state(self, rows: int) -> kernel.State:
        shape = (rows, self.n_arms)
        lengths = self.capacity + 1
        checks.within("num_envs x n_arms x the lengths of a queue", [*shape, lengths])
        length, seen, age = np.zeros((3, *shape), np.int32)
        belief, before = np.zeros((2, rows, lengths, self.n_arms))
        return kernel.State(length, belief, seen, age, np.ones(shape, np.int16), before)

    def redraw_hidden(self, keys: Array, stages: Array, state: tuple[Array, ...]) -> None:
        kernel.draw_lengths(np.arange(len(keys)), keys, stages, state)

    def rewards_by_arm(
        self, stages: Array, served: Array, before: tuple[Array, ...], after: tuple[Array, ...]
    ) -> Array:
        revealed = kernel.State(*after).seen  # of a served node, the length that it had before the step
        return served * (revealed > 0)

    def history(self, obs: Array) -> tuple[Array, Array]:
        """For each node, the length last seen (-1 if never) and the steps that it has waited since."""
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
        return None if self.beliefs.exact else f"beliefs still move after {self.beliefs.ages:,} steps, the limit here"

    def locate(self, obs: Array) -> Situation:
        self.check_arms()
        return Situation(self.stage(obs), np.zeros(len(obs), np.int32), self.beliefs.states(obs))

    def picture(self, stage: int, state: tuple[Array, ...], served: Array) -> render.Picture:
        length, belief, *_ = state
        bars = [
            render.Bar(
                f"node {arm}",
                [(length[arm] / self.capacity, "served" if served[arm] else "load")],
                f"holds {length[arm]}, believed busy {1 - belief[0, arm]:.0%}",
            )
            for arm in range(min(self.n_arms, render.MAX_ROWS))
        ]
        title = f"step {stage} of {self.horizon}, {self.budget[0]} servers"
        legend = {"load": "hidden tasks", "served": "hidden tasks of a node just scheduled"}
        return render.Picture(title, bars, legend, {}, self.n_arms - len(bars))
