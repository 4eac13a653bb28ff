"""Plays a learner that learns while it schedules, within the budget, and keeps its regret."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from baselines.agents.tables import checked
from baselines.evaluation import borrowing, seeds
from baselines.evaluation.play import MAX_EPISODES, evaluate
from baselines.evaluation.recording import RecordingBatch
from baselines.families.catalogue import agents_for, family_of, make_agent
from rmab_envs.core import checks
from rmab_envs.core.batch import Batch
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.model import Model
from rmab_envs.core.types import Array
from rmab_envs.unwrap import model_of

_TRIAL_ARM_STEPS = 600_000  # on which each baseline is tried
_AHEAD = 200_000  # arm-steps that the baseline plays at a time


class Seen(NamedTuple):
    """What a learner sees of one slot. States are numbered through all kinds of arm."""

    obs: Array
    stage: int
    level: int
    states: Array


class OnlineLearner(Protocol):
    def act(self, seen: Seen) -> Array:
        """A priority for each arm."""

    def learn(self, seen: Seen, served: Array, rewards: Array, following: Seen) -> None:
        """Take in one slot: which arms were served, and what each earned."""


class Regret(NamedTuple):
    """After each episode: the steps and arm-steps so far, and the cumulative shortfall from `baseline`."""

    baseline: str
    steps: Array
    arm_steps: Array
    regret: Array


def best_baseline(model: Model) -> str:
    """Of the quick ones, on validation episodes."""
    episodes = int(np.clip(_TRIAL_ARM_STEPS // (model.n_arms * model.horizon), 8, 500))
    played = {
        name: evaluate(name, model, episodes, seeds.VALIDATION, luck=True) for name in agents_for(model, slow=False)
    }
    return max(played, key=lambda name: (played[name].returns - _luck(played[name])).mean())


def _luck(played: Any) -> Any:
    return 0 if played.luck is None else played.luck


def shortfalls(learner: OnlineLearner, model: Model, seed: int, baseline: Any) -> Iterator[float]:
    """Episode after episode from `seed`: the baseline's score less the learner's, each less its luck."""
    bandit = model.bandit
    tally = RecordingBatch(Batch(model, 1), family_of(model).luck(model))
    count = max(1, _AHEAD // (model.n_arms * model.horizon))

    def look(obs: Array) -> Seen:
        stage, level, states = checked(model.locate(obs), 1, model, *bandit.shape[1:])
        return Seen(obs[0], int(stage[0]), int(level[0]), states[0])

    while True:
        theirs = evaluate(baseline, model, count, seed, num_threads=1, luck=True)
        for score in theirs.returns - _luck(theirs):
            seen, ended = look(tally.start(seed)), 0
            seed += 1
            while not ended:
                obs, _, ended = tally.step(tally.priorities(learner.act(seen), ()))
                served, before, seen = tally.served[0].astype(np.int64), seen, look(obs)
                gains = bandit.gain[before.stage, before.level] * served
                learner.learn(
                    before, served, bandit.rewards[bandit.phase[before.stage], served, before.states] + gains, seen
                )
            totals = tally.totals()
            yield float(score - totals.returns[0] + totals.luck[0])


def in_priorities(env: Any) -> Model:
    """The scenario as an online learner plays it."""
    model = model_of(env)
    model.check_arms()
    if model.approximation:
        raise NotApplicableError(f"online regret needs arms that are described exactly, but {model.approximation}")
    return model if model.action_mode == "priority" else model.updated(action_mode="priority")


def online_regret(
    learner: OnlineLearner,
    env: Any,
    episodes: int,
    seed: int = 0,
    baseline: str | None = None,
    progress: Callable[[int], None] | None = None,
) -> Regret:
    """Let `learner` schedule and learn for some episodes, and return its cumulative shortfall from a baseline.

    It needs `act(seen)`, which returns a priority for each arm, and `learn(seen, served, rewards, following)`. The
    baseline is by default the best quick one. Both play the same episodes, those of `rmab train --seed`, and luck is
    removed from both. `progress` is called with the number of episodes so far.
    """
    if not all(callable(getattr(learner, name, None)) for name in ("act", "learn")):
        raise checks.refuse("learner", learner, "an object with the methods act and learn")
    episodes, seed = checks.integer("episodes", episodes, 1, MAX_EPISODES), checks.integer("seed", seed, 0, 2**32 - 1)
    model, found = in_priorities(env), np.empty(episodes)
    baseline = best_baseline(model) if baseline is None else baseline
    played = shortfalls(learner, model, seeds.TRAINING + seed * seeds.TRAINING_STRIDE, make_agent(baseline, model))
    with borrowing.unreadable(env):
        for episode in range(episodes):
            found[episode] = next(played)
            if progress:
                progress(episode + 1)
    steps = model.horizon * np.arange(1, episodes + 1)
    return Regret(baseline, steps, steps * model.n_arms, found.cumsum())
