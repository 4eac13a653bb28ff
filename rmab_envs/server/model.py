"""Jobs of hidden size that share one server, whose capacity is known and varies."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rmab_envs.core import checks, render
from rmab_envs.core.model import Field, Model, Situation, schedule
from rmab_envs.core.types import Array
from rmab_envs.server import kernel

if TYPE_CHECKING:
    from rmab_envs.core.arms import Bandit

MAX_JOBS = 100_000
MAX_SIZE = 1_000_000
MAX_STATES = 4_000_000  # the largest sizes, summed over the kinds of job
MAX_LOOKAHEAD = 10_000


def _read_job(name: str, job: Any) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The possible sizes, rising, and their chances."""
    checks.mapping(name, job, ["sizes", "probs"])
    sizes = checks.numbers(f"{name} sizes", job["sizes"], [1], 1, MAX_SIZE, whole=True).astype(int)
    probs = checks.laws(f"{name} probs", job["probs"], [1], len(sizes))
    distinct, which = np.unique(sizes[probs > 0], return_inverse=True)
    return tuple(distinct.tolist()), tuple(np.bincount(which, probs[probs > 0]).tolist())


class ServerModel(Model):
    """Jobs of hidden size share a server whose capacity varies. In each slot one job gets all of it, until all are
    done.

    The model of Ayesta, Erausquin and Jacko. `horizon` is a time by which every policy has finished.

    Args:
        jobs: A list of `{"sizes": [...], "probs": [...]}`.
        capacity: By slot. The last value holds for ever. One under which a job might never finish is refused.
        periodic: Repeat `capacity` instead.
        reward: `"delay"` charges for unfinished jobs, and `"completion"` pays for finished ones.
        lookahead: The slots of capacity that are observed. By default to the end, up to 10,000.
    """

    family = "server"
    statistics = kernel.STATISTICS
    reward_parts = ("delay", "bonus")
    step_kernel = kernel.step
    reset_kernel = kernel.reset
    observe_kernel = kernel.observe

    def __init__(
        self,
        *,
        jobs: Any,
        capacity: Any,
        periodic: bool = False,
        reward: str = "delay",
        discount: float = 1.0,
        lookahead: int | None = None,
        action_mode: str = "priority",
    ) -> None:
        laws = [_read_job(f"jobs[{i}]", job) for i, job in enumerate(checks.items("jobs", jobs, MAX_JOBS))]
        numbers = {law: i for i, law in enumerate(dict.fromkeys(laws))}
        self.kinds = tuple((np.array(sizes), np.array(probs)) for sizes, probs in numbers)
        self.kind_of = np.array([numbers[law] for law in laws])
        self.n_arms = len(laws)
        largest = np.array([sizes[-1] for sizes, _ in self.kinds])
        checks.within("the sum of the largest sizes of jobs", [largest.sum()], MAX_STATES)
        self.max_size = int(largest.max())
        self.blocks = np.append(0, np.cumsum(largest + 1))
        self.periodic = checks.flag("periodic", periodic)
        self.pattern = np.atleast_1d(checks.numbers("capacity", capacity, [0, 1], 0, MAX_SIZE, True)).astype(np.int32)
        checks.within("the length of capacity", [len(self.pattern)], checks.MAX_HORIZON)
        self.horizon = self._finishing_time(largest[self.kind_of])
        self.delay = checks.choice("reward", reward, ("delay", "completion")) == "delay"
        self.discount = checks.positive("discount", discount, 1)
        self.terminates, self.allow_idle = True, False
        self.set_actions(action_mode, np.ones(1))
        lookahead = min(self.horizon, MAX_LOOKAHEAD) if lookahead is None else lookahead
        self.lookahead = checks.integer("lookahead", lookahead, 1, MAX_LOOKAHEAD)
        names = ("unfinished", "attained", "least_left", "chance_of_least", "mean_left", "most_left", "kind")
        self.set_fields([Field(name) for name in names], [Field("capacities", self.lookahead)])

    def capacity(self, slots: int) -> Array:
        """The capacity of the first `slots` slots."""
        mode: Any = "wrap" if self.periodic else "edge"
        return np.pad(self.pattern, (0, max(0, slots - len(self.pattern))), mode)[:slots]

    def _finishing_time(self, largest: Array) -> int:
        """The slots after which every policy has finished, whatever the sizes.

        A slot is short of its capacity only if it completes a job, and it then does one unit or more. So
        while a job is unfinished, the work done is at least the capacity so far less `n_arms - 1` losses.
        """
        slots = len(self.pattern)
        while True:
            capacity = self.capacity(slots).astype(np.int64)
            losses = (self.n_arms - 1) * np.maximum(np.maximum.accumulate(capacity) - 1, 0)
            sure = np.cumsum(capacity) - losses >= largest.sum()
            for least in np.unique(np.minimum(self.pattern[self.pattern > 0], self.max_size))[:64]:
                sure |= np.cumsum(capacity >= least) >= (-(-largest // least)).sum()
            if sure.any():
                return int(sure.argmax()) + 1
            if not (self.pattern.any() if self.periodic else self.pattern[-1]):
                raise checks.refuse(
                    "capacity", self.pattern, "enough for every job to finish, but it stays 0 before they surely have"
                )
            if slots == checks.MAX_HORIZON:
                raise ValueError(f"under this capacity the jobs may need more than the limit of {slots:,} slots")
            slots = min(4 * slots, checks.MAX_HORIZON)

    @cached_property
    def survival(self) -> Array:
        """By state, the chance that the size exceeds the attained service. A spare 0 ends the last kind."""
        parts = []
        for sizes, probs in self.kinds:
            parts += [np.zeros(1), np.cumsum(np.bincount(sizes, probs)[::-1])[::-1][1:]]
        return np.concatenate([*parts, np.zeros(1)])

    def _features(self) -> Array:
        table = np.zeros((self.blocks[-1], self.arm_size), np.float32)
        for kind, (sizes, probs) in enumerate(self.kinds):
            first, last = self.blocks[kind : kind + 2]
            attained, survival = np.arange(sizes[-1]), self.survival[first + 1 : last]
            nearest = np.searchsorted(sizes, attained, side="right")
            mean_left = np.cumsum(survival[::-1])[::-1] / survival
            table[first + 1 : last, :-1] = np.column_stack(
                [
                    np.ones(len(attained)),
                    attained / self.max_size,
                    (sizes[nearest] - attained) / self.max_size,
                    probs[nearest] / survival,
                    mean_left / self.max_size,
                    (sizes[-1] - attained) / self.max_size,
                ]
            ).clip(0, 1)
            table[first:last, -1] = kind / max(len(self.kinds) - 1, 1)
        return table

    @cached_property
    def tables(self) -> kernel.Tables:
        capacity = self.capacity(self.horizon + 1)
        series = schedule([capacity / capacity[:-1].max()], self.horizon, self.lookahead)
        rules = (self.horizon, self.allow_idle, self.delay, self.budget, capacity)
        return kernel.Tables(*rules, series, self.blocks[self.kind_of], self.survival, self._features())

    def new_state(self, rows: int) -> tuple[Array, ...]:
        """Whether each job is unfinished, its attained service, and its hidden size."""
        shape = (rows, self.n_arms)
        return np.zeros(shape, np.int16), np.zeros(shape, np.int32), np.zeros(shape, np.int32)

    def redraw_hidden(self, keys: Array, stages: Array, state: tuple[Array, ...]) -> None:
        kernel.draw_sizes(np.arange(len(keys)), keys, stages, state, self.tables)

    def ready(self, obs: Array) -> Array:
        return self.split(obs)["unfinished"] > 0

    @property
    def divisors(self) -> dict[str, float]:
        return {"the largest size in jobs": self.max_size}

    @property
    def scales(self) -> dict[str, Any]:
        return {"jobs": [self.kind_of, *(sizes for sizes, _ in self.kinds)]}

    def locate(self, obs: Array) -> Situation:
        self.check_observation(obs)
        state = kernel.look_up(obs, self.arm_size, self.max_size, self.kind_of, self.blocks)
        return Situation(self.stage(obs), np.zeros(len(obs), np.int32), state)

    @cached_property
    def bandit(self) -> "Bandit":  # type: ignore[override]
        from rmab_envs.server.arms import describe

        return describe(self)

    def picture(self, stage: int, state: tuple[Array, ...], served: Array) -> render.Picture:
        unfinished, attained, size = state
        bars = []
        for arm in range(min(self.n_arms, render.MAX_ROWS)):
            spans = [(size[arm] / self.max_size, "room")]
            spans.append((attained[arm] / self.max_size, "load" if unfinished[arm] else "served"))
            note = f"{attained[arm]} of {size[arm]}" if unfinished[arm] else "done"
            bars.append(render.Bar(f"job {arm}", spans, note + ", was served" * int(served[arm])))
        ahead = self.tables.capacity[stage : self.horizon]
        title = f"slot {stage}, capacity {ahead[0]}" if len(ahead) else "all jobs are done"
        legend = {"load": "attained", "room": "hidden rest", "served": "done"}
        return render.Picture(title, bars, legend, {"capacity": ahead}, self.n_arms - len(bars))
