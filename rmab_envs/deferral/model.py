"""A facility that serves part of each request now and the rest in the next slot."""

from functools import cached_property
from typing import Any

import numpy as np

from rmab_envs.core import checks, render, streams
from rmab_envs.core.chains import stationary_law
from rmab_envs.core.model import Field, Model
from rmab_envs.core.types import Array
from rmab_envs.deferral import kernel

MAX_SIZES = 100


class DeferralModel(Model):
    """Part of a request is served at once, and the rest in the next slot. Service costs the square of its amount, and
    waiting has a cost too.

    The model of Burra, Singh and Kuri. It has no budget; its one action is the share to defer.

    Args:
        sizes: The sizes of a request.
        arrival_probs: The chance of each size in a slot.
        transitions: Instead: a chain over no request and then each size.
        waiting_cost: For each unit that waits a slot.
        action_mode: Only `"priority"`.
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
        action_mode: str = "priority",
    ) -> None:
        self.n_arms, self.terminates, self.allow_idle = 1, False, True
        self.horizon = checks.integer("horizon", horizon, 1, checks.MAX_HORIZON)
        self.discount = checks.positive("discount", discount, 1)
        self.waiting_cost = checks.number("waiting_cost", waiting_cost, 0)
        if action_mode != "priority":
            raise checks.refuse("action_mode", action_mode, "'priority', since the action is a share to defer")
        self.set_actions(action_mode, np.ones(1))
        self.requests = np.append(0, checks.numbers("sizes", sizes, [0, 1], 0))
        checks.within("the number of sizes", [len(self.requests) - 1], MAX_SIZES)
        self.largest = float(self.requests.max())
        if np.diff(np.sort(self.requests)).min() <= 1e-6 * self.largest:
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

    def new_state(self, rows: int) -> tuple[Array, ...]:
        """The backlog, and which of `requests` has arrived."""
        return np.zeros(rows), np.zeros(rows, np.int32)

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
        backlog, size = float(state[0]), self.requests[state[1]]
        bars = [
            render.Bar("backlog", [(backlog / self.largest, "late")], f"{backlog:.3g}"),
            render.Bar("request", [(size / self.largest, "load")], f"{size:.3g}"),
        ]
        title = f"slot {stage} of {self.horizon}, waiting cost {self.waiting_cost:g}"
        return render.Picture(title, bars, {"late": "due in this slot", "load": "may wait one slot"}, {})
