"""Chargers that hold jobs with deadlines, under a budget and a cost that may vary."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rmab_envs.core import checks, render, streams
from rmab_envs.core.model import Field, Model, Situation, decode, schedule
from rmab_envs.core.types import Array
from rmab_envs.deadline import arguments, kernel
from rmab_envs.deadline import replay as replays

if TYPE_CHECKING:
    from rmab_envs.core.arms import Bandit
    from rmab_envs.deadline.arms import Chargers


class DeadlineModel(Model):
    """Jobs come to chargers, and leave at their deadlines. Only some chargers can run at once. Each unit that is served
    earns 1 less the cost of power, and work that is left undone pays a penalty.

    The model of Hao, Xu and Tong with `end="terminate"`, and of Yu, Xu and Tong with `end="truncate"`.

    Args:
        budget: The most chargers that run: one value, or one per stage.
        budget_share: Instead of `budget`: a share of `n_arms`, which is rounded, halves up.
        cost: One value, one per stage, or `{"levels": [...], "transitions": [[...]]}`, begun from its stationary law.
        arrival_prob: The chance that a free charger gets a job: one value, or one per stage.
        arrival_rate: Instead: Poisson arrivals per slot, each to a random free charger. The rest are turned away.
        jobs: Rows `[lead, work, weight]`. Under a true horizon, only jobs that end within it are drawn.
        penalty: `[a, b]`, for `a * x + b * x**2` on `x` unserved units.
        groups: Chargers that differ: a list of `{"n_arms", "arrival_prob", "jobs"}`. Not with `arrival_rate`.
        lookahead: The slots of costs and budgets that are observed. By default the longest lead.
        replay: Recorded windows to play in turn.
        cost_scale: What an observed cost is divided by; one past it is seen at it. By default the largest size, or 1.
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
        end: str,
        cost: Any,
        jobs: Any,
        penalty: Any,
        budget: Any = None,
        budget_share: Any = None,
        arrival_prob: Any = None,
        arrival_rate: Any = None,
        groups: Any = None,
        lookahead: int | None = None,
        action_mode: str = "priority",
        replay: Any = None,
        cost_scale: float | None = None,
    ) -> None:
        self.n_arms = checks.integer("n_arms", n_arms, 1, checks.MAX_ARMS)
        self.horizon = horizon = checks.integer("horizon", horizon, 1, checks.MAX_HORIZON)
        self.discount = checks.positive("discount", discount, 1)
        self.terminates = checks.choice("end", end, ("terminate", "truncate")) == "terminate"
        self.allow_idle = True
        if budget is None:
            share = arguments.by_stage("budget_share", budget_share, horizon, 0, 1)
            budget = np.floor(share * self.n_arms + 0.5 + 1e-9)  # 0.29 * 50 is just under 14.5 in binary
        self.set_actions(action_mode, arguments.by_stage("budget", budget, horizon, 0, self.n_arms, whole=True))
        self.cost = arguments.read_cost(cost, horizon)
        self.penalty = checks.numbers("penalty", penalty, [1], 0)
        if len(self.penalty) != 2:
            raise checks.refuse("penalty", penalty, "[a, b], for a * x + b * x**2")
        self.arrival_rate = (
            None
            if arrival_rate is None
            else arguments.by_stage("arrival_rate", arrival_rate, horizon, 0, checks.MAX_ARMS)
        )
        self.groups = arguments.read_groups(groups, n_arms, arrival_prob if arrival_rate is None else 0, jobs, horizon)
        self.group_of = np.repeat(np.arange(len(self.groups), dtype=np.int16), [g.n_arms for g in self.groups])
        self._set_windows(replay)
        self.max_lead = int(max(self.listed_kinds[1].max(initial=1), *(group.lead.max() for group in self.groups)))
        self.max_work = int(max(self.listed_kinds[2].max(initial=1), *(group.work.max() for group in self.groups)))
        self.lookahead = self.max_lead if lookahead is None else checks.integer("lookahead", lookahead, 1, 10_000)
        checks.within("the windows of replay x lookahead", [self.replayed, self.lookahead], arguments.MAX_TABLE)
        costs = [window.cost for window in self.windows] + [self.cost.values]
        largest = float(max(1.0, *(max(cost.max(), -cost.min()) for cost in costs)))
        self.cost_scale = largest if cost_scale is None else checks.positive("cost_scale", cost_scale)
        prices = [Field("cost", low=-1), Field("level")] if self.markov else [Field("costs", self.lookahead, -1)]
        self.set_fields(
            [Field("lead"), Field("work")] + [Field("group")] * (len(self.groups) > 1),
            [Field("budget_shares", self.lookahead), *prices],
        )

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
        """What a planner knows ahead of a window: its costs and budgets, and the law of arrivals."""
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
        """The kernel's `fitting`, `sums`, `jobs` and `guide`."""
        shape = (len(self.groups), max(len(group.lead) for group in self.groups))
        sums, jobs = np.full(shape, 2**32, np.uint64), np.zeros(shape, np.int32)
        fitting, guide = [], []
        edges = np.arange(2**kernel.GUIDE_BITS + 1, dtype=np.uint64) << np.uint64(32 - kernel.GUIDE_BITS)
        for own_sums, own_jobs, group in zip(sums, jobs, self.groups, strict=True):
            # Every job keeps one unit at least, so that a rare short job is still drawn where only it fits.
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
        return [budget / self.n_arms] + [self._shown(costs[:, 0])] * (not self.markov)

    @cached_property
    def tables(self) -> tuple[Any, ...]:
        costs = self.cost.values[:1] if self.markov else self.cost.values
        poisson = self.arrival_rate is not None
        chances = np.array([np.maximum(group.arrival_prob, poisson) for group in self.groups])
        series = [self._series(window.budget, window.cost) for window in self.windows]
        linear, square = self.penalty.tolist()
        return kernel.Tables(
            *(self.horizon, self.terminates, linear, square, self.max_lead, self.max_work),
            np.array(self.budget),
            np.array(costs, order="C"),
            np.vstack(  # the rows of the chain, the first level's law, and the levels as they are observed
                [streams.cumulative(np.vstack([self.cost.chain, self.cost.first_level])), self._shown(costs[0])]
            ),
            schedule(self._series(self.budget, costs), self.horizon, self.lookahead),
            self.group_of,
            None if self.arrival_rate is None else np.pad(self.arrival_rate, (0, 1), "edge"),
            np.rint(np.pad(chances, ((0, 0), (0, 1)), "edge") * 2**32).astype(np.uint64),
            *self._job_tables(),
            replays.tables(self.windows, series, self.lookahead) if self.windows else None,
        )

    def new_state(self, rows: int) -> tuple[Array, ...]:
        shape = (rows, self.n_arms)
        by_row = np.zeros((3 if self.windows else 1, rows), np.int32)
        return np.zeros(shape, np.int16), np.zeros(shape, np.int16), *by_row

    @cached_property
    def _listed(self) -> Array:
        return np.array([window.jobs is not None for window in self.windows])

    def begin(self, rows: Array, seeds: Array, episodes: Array, state: tuple[Array, ...]) -> None:
        if count := np.uint64(self.replayed):
            state[-2][rows] = windows = (seeds[rows] % count + episodes[rows]) % count
            state[-1][rows] = self._listed[windows]

    def redraw_hidden(self, keys: Array, stages: Array, state: tuple[Array, ...]) -> None:
        if self.windows:  # a planner must not see the jobs to come
            state[-1][:] = False

    def may_serve(self, obs: Array) -> Array:
        return obs[:, self.n_arms * self.arm_size + 1] > 0

    def ready(self, obs: Array) -> Array:
        return self.split(obs)["work"] > 0

    def jobs_in(self, obs: Array) -> tuple[Array, Array]:
        """The lead and the work at each charger, in slots."""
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
        leads, works, level, *replaying = state
        window = self.windows[replaying[0]] if replaying else replays.Window("", None, self.cost.values, self.budget)
        scale = max(self.max_lead, self.max_work)
        bars = []
        for arm in range(min(self.n_arms, render.MAX_ROWS)):
            lead, work = int(leads[arm]), int(works[arm])
            spans = [(work / scale, "late"), (lead / scale, "room"), (min(work, lead) / scale, "load")]
            note = f"work {work}, leaves in {lead}" if lead else "free"
            bars.append(render.Bar(f"charger {arm}", spans, note + ", was served" * int(served[arm])))
        now = min(stage, self.horizon - 1)
        series = {"budget": window.budget[stage : self.horizon]}
        if not self.markov:
            series["cost"] = window.cost[stage:, 0]
        return render.Picture(
            f"stage {stage} of {self.horizon}, cost {window.cost[now, level]:.3g}, budget {window.budget[stage]}",
            bars,
            {"load": "work left", "room": "slack", "late": "work that cannot be done"},
            series,
            self.n_arms - len(bars),
        )
