"""A facility that serves part of each request now and the rest in the next time step."""

from functools import cached_property
from typing import Any, Literal

import numpy as np

from rmab_envs.core import checks, render, streams
from rmab_envs.core.chains import stationary_law
from rmab_envs.core.model import Field, Model
from rmab_envs.core.types import Array
from rmab_envs.deferral import kernel

MAX_SIZES = 100
_DISTINCT = 1e-6  # sizes must differ by this share of the largest, so that a float32 observation tells them apart


class DeferralModel(Model):
    """Part of a request is served at once, and the rest in the next time step. Service costs the square of its amount,
    and waiting has a cost too. This family has no arms and no budget.

    Dynamics:
        At most one request arrives in a step. Its size is drawn afresh with `arrival_probs`, or follows the Markov
        chain `transitions`. The part that is deferred becomes the next step's backlog, which must then be served. An
        episode begins with no backlog, and with a request from the stationary distribution.

    Action:
        The action is one number `a`. It defers the share `(a + 1) / 2` of the request, clipped to `[0, 1]`. So -1
        serves the whole request now, and 1 defers all of it.

    Reward:
        The reward is minus the step's cost, which is `(backlog + served_now)**2 + waiting_cost * backlog`. The last
        step also pays `u**2 + waiting_cost * u` for the amount `u` that it defers. In `info`, the two parts are
        `service` and `waiting`. It also has the amounts `work_served` and `work_deferred`.

    Observation:
        - `backlog`: the amount that the step before deferred, as a share of the largest size.
        - `request`: the size of this step's request, on the same scale. It is 0 if none has arrived.

    Source:
        Burra, Singh and Kuri, "Service Scheduling for Random Requests With Deadlines and Linear Waiting Costs".

    Our choices:
        The paper minimises the long-run average cost. The finite horizon and the charge in the last step are ours.

    Unconfirmed:
        Nothing. The rules were checked against the paper's text.

    Args:
        sizes: The sizes that a request can have.
        arrival_probs: For each size, the chance that a request of that size arrives in a step.
        transitions: A Markov chain of requests, in place of `arrival_probs`. Its first state is no request, and the
            sizes follow.
        waiting_cost: The cost of each unit that waits for a step.
        action_mode: Only `"priority"` is allowed, since the action is a share.
    """

    family = "deferral"
    statistics = kernel.STATISTICS
    reward_parts = ("service", "waiting")
    rivals = (("arrival_probs", "transitions"),)
    step_kernel = kernel.step
    reset_kernel = kernel.reset
    observe_kernel = kernel.observe

    def __init__(
        self,
        *,
        sizes: Any,
        waiting_cost: float,
        horizon: int,
        discount: float,
        arrival_probs: Any = None,
        transitions: Any = None,
        action_mode: Literal["priority"] = "priority",
    ) -> None:
        self.n_arms = 1
        self.terminates = False
        self.allow_idle = True
        self.horizon = checks.integer("horizon", horizon, 1, checks.MAX_HORIZON)
        self.discount = checks.positive("discount", discount, 1)
        self.waiting_cost = checks.number("waiting_cost", waiting_cost, 0)
        if action_mode != "priority":
            raise checks.refuse("action_mode", action_mode, "'priority', since the action is a share to defer")
        self.set_actions(action_mode, np.ones(1))
        self.requests = np.append(0, checks.numbers("sizes", sizes, [0, 1], 0))
        checks.within("the number of sizes", [len(self.requests) - 1], MAX_SIZES)
        self.largest = float(self.requests.max())
        if np.diff(np.sort(self.requests)).min() <= _DISTINCT * self.largest:
            raise checks.refuse("sizes", sizes, "above 0 and distinct")
        if transitions is None:
            probs = np.atleast_1d(checks.numbers("arrival_probs", arrival_probs, [0, 1], 0, 1))
            if len(probs) != len(self.requests) - 1 or probs.sum() > 1 + 1e-6:
                allowed = f"one probability for each of the {len(self.requests) - 1} sizes, adding up to 1 or less"
                raise checks.refuse("arrival_probs", arrival_probs, allowed)
            law = np.append(max(0, 1 - probs.sum()), probs)
            self.transitions = np.tile(law / law.sum(), (len(law), 1))
        else:
            self.transitions = checks.stochastic("transitions", transitions, size=len(self.requests))
        self.first_request = stationary_law("transitions", self.transitions)
        self.set_fields([Field("backlog"), Field("request")], [])

    @cached_property
    def tables(self) -> kernel.Tables:
        sums = streams.cumulative(np.vstack([self.transitions, self.first_request]))
        return kernel.Tables(self.horizon, self.waiting_cost, self.largest, self.requests, sums)

    def new_state(self, rows: int) -> kernel.State:
        return kernel.State(backlog=np.zeros(rows), request=np.zeros(rows, np.int32))

    def check_per_arm(self) -> None:
        raise checks.NotApplicableError(
            "per_arm needs arms, and the deferral family has none: its action is the share of one request to defer, "
            "and its reward is the cost of the whole facility"
        )

    @property
    def divisors(self) -> dict[str, float]:
        return {"the largest of sizes": self.largest}

    @property
    def scales(self) -> dict[str, Any]:
        return {"sizes": self.requests}

    def demand(self, obs: Array) -> tuple[Array, Array]:
        """For a batch of observations, the backlog and the place of the request in `requests`."""
        backlog, size = obs[:, :2].T.astype(float) * self.largest
        return backlog, np.abs(size[:, None] - self.requests).argmin(axis=1)

    def picture(self, stage: int, state: tuple[Array, ...], served: Array) -> render.Picture:
        now = kernel.State(*state)
        backlog = float(now.backlog)
        size = self.requests[now.request]
        bars = [
            render.Bar("backlog", [(backlog / self.largest, "late")], f"{backlog:.3g}"),
            render.Bar("request", [(size / self.largest, "load")], f"{size:.3g}"),
        ]
        title = f"step {stage} of {self.horizon}, waiting cost {self.waiting_cost:g}"
        return render.Picture(title, bars, {"late": "due in this step", "load": "may wait one step"}, {})
