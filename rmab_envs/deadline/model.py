"""Chargers that hold jobs with deadlines, under a budget and a cost that may vary."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np

from rmab_envs.core import checks, render, streams
from rmab_envs.core.model import ActionMode, End, Field, Model, Situation, decode
from rmab_envs.core.stepping import schedule
from rmab_envs.core.types import Array
from rmab_envs.deadline import arguments, kernel
from rmab_envs.deadline import replay as replays

if TYPE_CHECKING:
    from rmab_envs.core.arms import Bandit
    from rmab_envs.deadline.arms import Chargers


class DeadlineModel(Model):
    """Jobs come to chargers, and leave at their deadlines. Only some chargers can run at once. Each unit that is served
    earns 1 less the cost of power, and work that is left undone pays a penalty.

    Dynamics:
        Each arm is a charger. It is free, or it holds a job `(lead, work)`. The lead is the number of time steps until
        the job leaves, and the work is the number of units that it still needs. In each step the lead falls by 1, and
        the work falls by 1 if the charger runs. After the step in which its lead is 1, the job leaves, finished or not.

        Before each step, the first included, a free charger gets a job from `jobs` with the chance `arrival_prob`.
        With `arrival_rate`, a Poisson number of jobs arrives instead. The cost of power is either known in advance, or
        it follows a Markov chain that all chargers share.

    Action:
        The action gives each charger a priority. Among the chargers with work and a positive priority, those with the
        highest priorities run, up to the step's budget. Each of them serves one unit.

    Reward:
        Each served unit earns `1 - cost`. A job that leaves with `x` units undone pays `a * x + b * x**2`, where
        `penalty` is `[a, b]`. In `info`, these parts are `revenue` and `penalty`. It also has the counts `served`,
        `jobs_completed`, `jobs_missed` and `work_missed`. A job is counted when it leaves.

        With `per_arm=True`, a charger earns the revenue of its own unit, less the penalty of its own job.

    Observation:
        - `lead`, `work`: a charger's job, as shares of the longest lead and the largest work. Both are 0 if it is free.
        - `group`: the number of the charger's group, scaled to `[0, 1]`. It is shown only if there are several groups.
        - `budget_shares`: the budget divided by `n_arms`, for `lookahead` steps from now. It is 0 past the end.
        - `costs`: a known cost divided by `cost_scale`, for the same steps.
        - `cost`, `level`: for a Markov cost, these replace `costs`. They are its present value divided by
          `cost_scale`, and its level scaled to `[0, 1]`.

    Source:
        The `EVCharging` ids have a true horizon. They follow Hao, Xu and Tong, "Asymptotically Optimal Lagrangian
        Priority Policy for Deadline Scheduling with Processing Rate Limits". The `DeadlineScheduling` ids are
        continuing tasks. They follow Yu, Xu and Tong, "Deadline Scheduling as Restless Bandits".

    Our choices:
        The default jobs are ours. They are uniform over a range of jobs with `work <= lead`. The four hard ids (Peak,
        Outage, Mixed and Market) are our own scenarios.

        The known costs of the `EVCharging` ids and the Californian chain come from CAISO's day-ahead prices of February
        2019. The budgets that follow the grid come from CAISO's wind and solar forecast less its load, in June 2023.
        The German chain comes from the day-ahead prices of 2024, by Bundesnetzagentur, SMARD.de.

    Unconfirmed:
        Neither paper gives its distribution of jobs. Hao et al. do not give their days or their scale of prices, and Yu
        et al. do not give their chain of prices. So their figures cannot be reproduced exactly.

    Args:
        budget: The most chargers that run in a step: one value, or one for each step.
        budget_share: The budget as a share of `n_arms`, in place of `budget`. It is rounded, halves up.
        cost: The cost of one unit: one value, or one for each step. A Markov cost is given as
            `{"levels": [...], "transitions": [[...]]}`, and starts from its stationary distribution.
        arrival_prob: The chance that a free charger gets a job: one value, or one for each step.
        arrival_rate: The mean number of Poisson arrivals in a step, in place of `arrival_prob`. Each goes to a random
            free charger, or is turned away if there is none.
        jobs: Rows `[lead, work, weight]`. A job is drawn in proportion to its weight. Under a true horizon, only jobs
            that end within it are drawn.
        penalty: `[a, b]`, for a penalty of `a * x + b * x**2` on `x` unserved units.
        groups: Groups of chargers that differ: a list of mappings with the key `n_arms`, and optionally `arrival_prob`
            and `jobs`. It cannot be combined with `arrival_rate`.
        lookahead: For how many steps the costs and budgets are observed. By default it is the longest lead.
        replay: Recorded episodes, called windows, which the seeds play in turn.
        cost_scale: The number by which an observed cost is divided. The result is clipped to `[-1, 1]`. By default it
            is the largest absolute cost, and at least 1.
    """

    family = "deadline"
    statistics = kernel.STATISTICS
    reward_parts = ("revenue", "penalty")
    rivals = (("budget", "budget_share"), ("arrival_prob", "arrival_rate"), ("groups", "arrival_rate"))
    arms_per_thread = 16_384
    step_kernel = kernel.step
    reset_kernel = kernel.reset
    observe_kernel = kernel.observe

    def __init__(
        self,
        *,
        n_arms: int,
        horizon: int,
        discount: float,
        end: End,
        cost: Any,
        jobs: Any,
        penalty: Any,
        budget: Any = None,
        budget_share: Any = None,
        arrival_prob: Any = None,
        arrival_rate: Any = None,
        groups: Any = None,
        lookahead: int | None = None,
        action_mode: ActionMode = "priority",
        replay: Any = None,
        cost_scale: float | None = None,
    ) -> None:
        self.n_arms = checks.integer("n_arms", n_arms, 1, checks.MAX_ARMS)
        self.horizon = horizon = checks.integer("horizon", horizon, 1, checks.MAX_HORIZON)
        self.discount = checks.positive("discount", discount, 1)
        self.terminates = checks.choice("end", end, get_args(End)) == "terminate"
        self.allow_idle = True
        if budget is None:
            share = arguments.by_stage("budget_share", budget_share, horizon, 0, 1)
            budget = np.floor(share * self.n_arms + 0.5 + 1e-9)  # 0.29 * 50 is just under 14.5 in binary
        self.set_actions(action_mode, arguments.by_stage("budget", budget, horizon, 0, self.n_arms, whole=True))
        self.cost = arguments.read_cost(cost, horizon)
        self.penalty = checks.numbers("penalty", penalty, [1], 0)
        if len(self.penalty) != 2:
            raise checks.refuse("penalty", penalty, "[a, b], for a * x + b * x**2")
        rates = None
        if arrival_rate is not None:
            rates = arguments.by_stage("arrival_rate", arrival_rate, horizon, 0, checks.MAX_ARMS)
            arrival_prob = 0
        self.arrival_rate = rates
        self.groups = arguments.read_groups(groups, n_arms, arrival_prob, jobs, horizon)
        self.group_of = np.repeat(np.arange(len(self.groups), dtype=np.int16), [g.n_arms for g in self.groups])
        self._set_windows(replay)
        self.max_lead = int(max(self.listed_kinds[1].max(initial=1), *(group.lead.max() for group in self.groups)))
        self.max_work = int(max(self.listed_kinds[2].max(initial=1), *(group.work.max() for group in self.groups)))
        self.lookahead = self.max_lead if lookahead is None else checks.integer("lookahead", lookahead, 1, 10_000)
        checks.within("the windows of replay x lookahead", [self.replayed, self.lookahead], arguments.MAX_TABLE)
        costs = [window.cost for window in self.windows] + [self.cost.values]
        largest = float(max(1.0, *(max(cost.max(), -cost.min()) for cost in costs)))
        self.cost_scale = largest if cost_scale is None else checks.positive("cost_scale", cost_scale)
        arm_fields = [Field("lead"), Field("work")]
        if len(self.groups) > 1:
            arm_fields.append(Field("group"))
        prices = [Field("cost", low=-1), Field("level")] if self.markov else [Field("costs", self.lookahead, -1)]
        self.set_fields(arm_fields, [Field("budget_shares", self.lookahead), *prices])

    def _set_windows(self, replay: Any) -> None:
        if replay is not None and not self.terminates:
            raise ValueError('replay needs a true horizon: pass end="terminate"')
        self.windows = () if replay is None else replays.read_windows(replay, self.n_arms, self.cost, self.budget)
        self.replayed = len(self.windows)
        if self.action_mode == "discrete" and any(window.budget.max() > 1 for window in self.windows):
            raise ValueError("action_mode='discrete' needs budget=1, in the windows of replay too")
        jobs = np.concatenate([np.zeros((0, 4), int), *(w.jobs for w in self.windows if w.jobs is not None)])
        self.listed_kinds = np.array([self.group_of[jobs[:, 0]], jobs[:, 2], jobs[:, 3]])  # group, lead and work

    def window_of(self, seed: int) -> int:
        """The window of a replay that `reset(seed=seed)` plays. The simulator reads a seed modulo 2**64."""
        return seed % 2**64 % self.replayed

    def forecast(self, window: int) -> Self:
        """The model that a planner may assume for a window: it has the window's costs and budgets, and random jobs."""
        own = self.windows[window]
        return self.twin(windows=(), cost=self.cost._replace(values=own.cost), budget=own.budget)

    @classmethod
    def fit_defaults(cls, defaults: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        return arguments.fit_defaults(defaults, given)

    @classmethod
    def remarks(cls, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
        names = [name for name in ("arrival_prob", "jobs") if name in given and "groups" in given]
        idle = [name for name in names if all(name in group for group in given["groups"])]
        return [f"{name} has no effect, since every group has its own" for name in idle]

    @property
    def markov(self) -> bool:
        """Whether the cost is random."""
        return len(self.cost.chain) > 1

    def fine(self, work: Array) -> Array:
        """The penalty on `work` unserved units."""
        return self.penalty[0] * work + self.penalty[1] * np.square(work, dtype=float)

    def _job_tables(self) -> tuple[Array, Array, Array, Array]:
        """The arrays from which the kernel draws a job: `fitting`, `sums`, `jobs` and `guide` of its `Tables`."""
        shape = (len(self.groups), max(len(group.lead) for group in self.groups))
        sums, jobs = np.full(shape, 2**32, np.uint64), np.zeros(shape, np.int32)
        fitting, guide = [], []
        edges = np.arange(2**kernel.GUIDE_BITS + 1, dtype=np.uint64) << np.uint64(32 - kernel.GUIDE_BITS)
        for own_sums, own_jobs, group in zip(sums, jobs, self.groups, strict=True):
            # Every job keeps a chance of 2**-32 at least, so a rare short job is still drawn where only it fits.
            count = len(group.lead)
            own_sums[:count] = np.rint(streams.cumulative(group.chance) * (2**32 - count)) + np.arange(1, count + 1)
            own_jobs[:count] = group.lead << 16 | group.work
            shorter = np.searchsorted(group.lead, np.arange(self.max_lead + 1), side="right")
            fitting.append(np.append(np.uint64(0), own_sums)[shorter])
            first, last = (np.searchsorted(own_sums, edges[:-1], side="right"), np.searchsorted(own_sums, edges[1:]))
            guide.append(np.where(first == last, own_jobs[first], -1))
        return np.array(fitting), sums, jobs, np.array(guide, np.int32)

    def _shown(self, costs: Array) -> Array:
        return (costs / self.cost_scale).clip(-1, 1)

    def _series(self, budget: Array, costs: Array) -> list[Array]:
        """What the observation shows of the steps ahead: the budget, and the cost if it is known."""
        shares = budget / self.n_arms
        return [shares] if self.markov else [shares, self._shown(costs[:, 0])]

    @cached_property
    def tables(self) -> kernel.Tables:
        costs = self.cost.values[:1] if self.markov else self.cost.values
        chances = np.array([group.arrival_prob for group in self.groups])
        rates = None
        if self.arrival_rate is not None:  # a charger that a Poisson arrival picks always gets the job
            chances = np.ones_like(chances)
            rates = np.pad(self.arrival_rate, (0, 1), "edge")
        replay = None
        if self.windows:
            series = [self._series(window.budget, window.cost) for window in self.windows]
            replay = replays.tables(self.windows, series, self.lookahead)
        level_sums = streams.cumulative(np.vstack([self.cost.chain, self.cost.first_level]))
        linear, square = self.penalty.tolist()
        fitting, sums, jobs, guide = self._job_tables()
        return kernel.Tables(
            horizon=self.horizon,
            terminates=self.terminates,
            linear=linear,
            square=square,
            max_lead=self.max_lead,
            max_work=self.max_work,
            budget=np.array(self.budget),
            costs=np.array(costs, order="C"),
            chain=np.vstack([level_sums, self._shown(costs[0])]),
            series=schedule(self._series(self.budget, costs), self.horizon, self.lookahead),
            group_of=self.group_of,
            rates=rates,
            chances=np.rint(np.pad(chances, ((0, 0), (0, 1)), "edge") * 2**32).astype(np.uint64),
            fitting=fitting,
            sums=sums,
            jobs=jobs,
            guide=guide,
            replay=replay,
        )

    def new_state(self, rows: int) -> kernel.State | kernel.ReplayState:
        lead, work = (np.zeros((rows, self.n_arms), np.int16) for _ in range(2))
        level, window, listed = np.zeros((3, rows), np.int32)
        if self.windows:
            return kernel.ReplayState(lead, work, level, window, listed)
        return kernel.State(lead, work, level)

    @cached_property
    def _listed(self) -> Array:
        return np.array([window.jobs is not None for window in self.windows])

    def begin(self, rows: Array, seeds: Array, episodes: Array, state: tuple[Array, ...]) -> None:
        if not self.replayed:
            return
        replay = kernel.ReplayState(*state)
        count = np.uint64(self.replayed)
        windows = (seeds[rows] % count + episodes[rows]) % count
        replay.window[rows] = windows
        replay.listed[rows] = self._listed[windows]

    def redraw_hidden(self, keys: Array, stages: Array, state: tuple[Array, ...]) -> None:
        if self.windows:  # a planner must not see the jobs to come
            kernel.ReplayState(*state).listed[:] = False

    def rewards_by_arm(
        self, stages: Array, served: Array, before: tuple[Array, ...], after: tuple[Array, ...]
    ) -> Array:
        lead, work, level = before[:3]
        replay = self.tables.replay
        if replay is None:
            cost = self.tables.costs[0 if self.markov else stages, level]
        else:
            cost = replay.costs[kernel.ReplayState(*before).window, stages, level]
        rewards = served * (1 - cost[:, None])
        leaving = np.flatnonzero(lead == 1)
        undone = work.take(leaving) - served.take(leaving)
        rewards.put(leaving, rewards.take(leaving) - self.fine(undone))
        return rewards

    def may_serve(self, obs: Array) -> Array:
        return obs[:, self.n_arms * self.arm_size + 1] > 0

    def ready(self, obs: Array) -> Array:
        return self.split(np.asarray(obs))["work"] > 0

    def jobs_in(self, obs: Array) -> tuple[Array, Array]:
        """The lead and the work at each charger, as whole numbers."""
        fields = self.split(obs)
        return decode(fields["lead"], self.max_lead), decode(fields["work"], self.max_work)

    def level(self, obs: Array) -> Array:
        """The level of the cost in each observation of a batch."""
        return decode(obs[:, -1], len(self.cost.chain) - 1)

    @cached_property
    def chargers(self) -> "Chargers":
        """The states that a charger can be in."""
        from rmab_envs.deadline.arms import Chargers

        return Chargers(self)

    @cached_property
    def bandit(self) -> "Bandit":  # type: ignore[override]
        return self.chargers.describe()

    @property
    def divisors(self) -> dict[str, float]:
        longest = {"the longest lead in jobs": self.max_lead, "the most work in jobs": self.max_work}
        return {"cost_scale": self.cost_scale, **longest}

    @property
    def scales(self) -> dict[str, Any]:
        jobs = [self.max_lead, self.max_work, *(np.append(group.lead, group.work) for group in self.groups)]
        return {"jobs": jobs, "groups": [group.n_arms for group in self.groups], "cost levels": len(self.cost.chain)}

    @property
    def approximation(self) -> str | None:
        if self.windows:
            return "it replays recorded windows, of which the other arguments are only a forecast"
        return None if self.arrival_rate is None else "Poisson arrivals couple the arms"

    def locate(self, obs: Array) -> Situation:
        self.check_observation(obs)
        state = kernel.look_up(obs, self.arm_size, self.group_of, self.chargers.numbering)
        return Situation(self.stage(obs), self.level(obs), state)

    def picture(self, stage: int, state: tuple[Array, ...], served: Array) -> render.Picture:
        leads, works, level = state[:3]
        window = replays.Window("", None, self.cost.values, self.budget)
        if self.windows:
            window = self.windows[kernel.ReplayState(*state).window]
        scale = max(self.max_lead, self.max_work)
        bars = []
        for arm in range(min(self.n_arms, render.MAX_ROWS)):
            lead, work = int(leads[arm]), int(works[arm])
            spans = [(work / scale, "late"), (lead / scale, "room"), (min(work, lead) / scale, "load")]
            note = f"work {work}, leaves in {lead}" if lead else "free"
            if served[arm]:
                note += ", was served"
            bars.append(render.Bar(f"charger {arm}", spans, note))
        now = min(stage, self.horizon - 1)
        series = {"budget": window.budget[stage : self.horizon]}
        if not self.markov:
            series["cost"] = window.cost[stage:, 0]
        return render.Picture(
            f"step {stage} of {self.horizon}, cost {window.cost[now, level]:.3g}, budget {window.budget[stage]}",
            bars,
            {"load": "work left", "room": "slack", "late": "work that cannot be done"},
            series,
            self.n_arms - len(bars),
        )
