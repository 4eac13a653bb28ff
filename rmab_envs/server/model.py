"""Jobs of hidden size that share one server, whose capacity is known and varies."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from rmab_envs.core import checks, render
from rmab_envs.core.model import ActionMode, Field, Model, Situation
from rmab_envs.core.stepping import schedule
from rmab_envs.core.types import Array
from rmab_envs.server import kernel

if TYPE_CHECKING:
    from rmab_envs.core.arms import Bandit

MAX_JOBS = 100_000
MAX_SIZE = 1_000_000
MAX_STATES = 4_000_000  # the largest sizes, summed over the kinds of job
MAX_LOOKAHEAD = 10_000
_THRESHOLDS = 64  # the most capacities that `_finishing_time` tries. More could only shorten the horizon.
Reward = Literal["delay", "completion"]


def _read_job(name: str, job: Any) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The possible sizes, rising, and their chances."""
    checks.mapping(name, job, ["sizes", "probs"])
    sizes = checks.numbers(f"{name} sizes", job["sizes"], [1], 1, MAX_SIZE, whole=True).astype(int)
    probs = checks.laws(f"{name} probs", job["probs"], [1], len(sizes))
    distinct, which = np.unique(sizes[probs > 0], return_inverse=True)
    return tuple(distinct.tolist()), tuple(np.bincount(which, probs[probs > 0]).tolist())


class ServerModel(Model):
    """Jobs of hidden size share a server whose capacity varies. In each time step one job gets all of the capacity,
    until all jobs are done.

    Dynamics:
        Each arm is a job. All jobs are there from the start, and each one's size is drawn from its own distribution and
        stays hidden. In step `t`, the chosen job gets `capacity[t]` units of service. It is done once its service
        reaches its size, and capacity that it does not need is lost.

        The episode terminates when all jobs are done. The horizon is not an argument: it is a time by which every
        policy has finished.

    Action:
        The action gives each job a priority. The unfinished job with the highest priority is served, whatever its sign.

    Reward:
        With `reward="delay"`, a step costs the share of jobs that are unfinished at its start. The undiscounted return
        is then minus the mean completion time. With `reward="completion"`, each job earns 1 when it finishes. Under a
        discount below 1, the two rewards rank policies alike.

        In `info`, these two rewards are `delay` and `bonus`. It also has `served`, `jobs_completed` and
        `capacity_lost`. With `per_arm=True`, each unfinished job pays `1 / n_arms` of delay, or the job that finishes
        earns the 1.

    Observation:
        - `unfinished`: 1 until the job is done, and then 0. The next five fields are 0 for a job that is done.
        - `attained`: the job's service so far, as a share of the largest size of any job.
        - `least_left`, `mean_left`, `most_left`: the service that it may still need, on the same scale.
        - `chance_of_least`: the chance that it needs only `least_left`.
        - `kind`: the number of its distribution of sizes, scaled to `[0, 1]`.
        - `capacities`: the capacity for `lookahead` steps from now, as a share of the largest capacity.

    Source:
        Ayesta, Erausquin and Jacko, "Resource-Sharing in a Single Server with Time-Varying Capacity".
        `CapacityServerScenario1-v0` and `CapacityServerScenario2-v0` are its two scenarios.

    Our choices:
        The jobs and capacities of the other ids are ours.

    Unconfirmed:
        The paper's reward in Section III-C counts one step less for each job than its examples do. We follow the
        examples.

    Args:
        jobs: A list with one `{"sizes": [...], "probs": [...]}` for each job: its possible sizes, and their chances.
        capacity: The units of service in each step. The last value holds for ever. A capacity under which a job might
            never finish is refused.
        periodic: Whether `capacity` repeats, instead of keeping its last value.
        reward: `"delay"` charges for unfinished jobs, and `"completion"` pays for finished ones.
        lookahead: For how many steps the capacity is observed. By default it is the horizon, and at most 10,000.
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
        reward: Reward = "delay",
        discount: float = 1.0,
        lookahead: int | None = None,
        action_mode: ActionMode = "priority",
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
        self.delay = checks.choice("reward", reward, get_args(Reward)) == "delay"
        self.discount = checks.positive("discount", discount, 1)
        self.terminates = True
        self.allow_idle = False
        self.set_actions(action_mode, np.ones(1))
        lookahead = min(self.horizon, MAX_LOOKAHEAD) if lookahead is None else lookahead
        self.lookahead = checks.integer("lookahead", lookahead, 1, MAX_LOOKAHEAD)
        names = ("unfinished", "attained", "least_left", "chance_of_least", "mean_left", "most_left", "kind")
        self.set_fields([Field(name) for name in names], [Field("capacities", self.lookahead)])

    def capacity(self, slots: int) -> Array:
        """The capacity of the first `slots` time steps."""
        mode: Literal["wrap", "edge"] = "wrap" if self.periodic else "edge"
        return np.pad(self.pattern, (0, max(0, slots - len(self.pattern))), mode)[:slots]

    def _finishing_time(self, largest: Array) -> int:
        """A number of steps after which every policy has finished, whatever the sizes. Either of two tests shows it.

        First, a step loses capacity only if it completes a job, and it then does one unit or more. So while a job is
        unfinished, the work done is at least the capacity so far less `n_arms - 1` such losses.

        Second, a job needs at most `ceil(size / least)` steps whose capacity is `least` or more. So all jobs are done
        once there have been enough such steps, for any one value of `least`.
        """
        steps = len(self.pattern)
        while True:
            capacity = self.capacity(steps).astype(np.int64)
            losses = (self.n_arms - 1) * np.maximum(np.maximum.accumulate(capacity) - 1, 0)
            sure = np.cumsum(capacity) - losses >= largest.sum()
            for least in np.unique(np.minimum(self.pattern[self.pattern > 0], self.max_size))[:_THRESHOLDS]:
                sure |= np.cumsum(capacity >= least) >= (-(-largest // least)).sum()
            if sure.any():
                return int(sure.argmax()) + 1
            if not (self.pattern.any() if self.periodic else self.pattern[-1]):
                raise checks.refuse(
                    "capacity", self.pattern, "enough for every job to finish, but it stays 0 before they surely have"
                )
            if steps == checks.MAX_HORIZON:
                raise ValueError(f"under this capacity the jobs may need more than the limit of {steps:,} steps")
            steps = min(4 * steps, checks.MAX_HORIZON)

    @cached_property
    def survival(self) -> Array:
        """By state, the chance that the size exceeds the attained service. A spare 0 ends the last kind."""
        parts = []
        for sizes, probs in self.kinds:
            parts += [np.zeros(1), np.cumsum(np.bincount(sizes, probs)[::-1])[::-1][1:]]
        return np.concatenate([*parts, np.zeros(1)])

    def _features(self) -> Array:
        """What the observation shows of a job in each state, `(states, arm_size)`."""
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

    def new_state(self, rows: int) -> kernel.State:
        shape = (rows, self.n_arms)
        return kernel.State(np.zeros(shape, np.int16), np.zeros(shape, np.int32), np.zeros(shape, np.int32))

    def redraw_hidden(self, keys: Array, stages: Array, state: tuple[Array, ...]) -> None:
        kernel.draw_sizes(np.arange(len(keys)), keys, stages, state, self.tables)

    def rewards_by_arm(
        self, stages: Array, served: Array, before: tuple[Array, ...], after: tuple[Array, ...]
    ) -> Array:
        waiting = kernel.State(*before).unfinished
        if self.tables.delay:
            return -waiting / self.n_arms
        return waiting - kernel.State(*after).unfinished

    def ready(self, obs: Array) -> Array:
        return self.split(np.asarray(obs))["unfinished"] > 0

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
            if served[arm]:
                note += ", was served"
            bars.append(render.Bar(f"job {arm}", spans, note))
        ahead = self.tables.capacity[stage : self.horizon]
        title = f"step {stage}, capacity {ahead[0]}" if len(ahead) else "all jobs are done"
        legend = {"load": "attained", "room": "hidden rest", "served": "done"}
        return render.Picture(title, bars, legend, {"capacity": ahead}, self.n_arms - len(bars))
