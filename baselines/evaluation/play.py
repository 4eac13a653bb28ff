"""Plays an agent on numbered episodes: episode `i` under `seed` is the one that `reset(seed=seed + i)` begins."""

import inspect
import math
import os
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from baselines.agents import Agent, make_agent
from baselines.agents.catalogue import family_of
from baselines.agents.luck import Luck
from baselines.agents.unwrap import check_observed, meddlers, model_of, named, step_limit, user_wrappers
from baselines.evaluation import adjustment, wrappers
from baselines.evaluation.result import Evaluation
from baselines.evaluation.tally import Tally
from rmab_envs.core import checks, streams
from rmab_envs.core.batch import Batch
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.env import Env
from rmab_envs.core.model import Model
from rmab_envs.core.threads import in_threads, thread_count
from rmab_envs.core.types import Array
from rmab_envs.scenario_file import Scenario

MAX_EPISODES = 10_000_000
_BLOCK_VALUES = 2**17  # in the observations of the episodes that are played together, so that they stay in cache
_BLOCK_ROWS = 2048
_SLOW_BLOCK_ROWS = 8


class Player:
    """Any kind of agent, for the length of some episodes. It keeps a recurrent agent's state."""

    def __init__(self, agent: Any, deterministic: bool, normalise: Callable[[Any], Any] | None = None) -> None:
        self.agent, self.normalise = agent, normalise
        self.options: dict[str, Any] = {"state": None, "episode_start": None, "deterministic": deterministic}
        self.accepted = list(self.options)
        if hasattr(agent, "predict"):
            parameters = inspect.signature(agent.predict).parameters
            if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
                self.accepted = [name for name in self.options if name in parameters]

    def __call__(self, obs: Any, keys: Array, first: bool, single: bool) -> Any:
        agent = self.agent
        if isinstance(agent, Agent):
            rows = np.array(obs, np.float32, ndmin=2) if single else obs
            actions, self.options["state"] = agent.recall(rows, keys, self.options["state"])
            return actions[0] if single else actions
        obs = self.normalise(obs) if self.normalise else obs
        if not hasattr(agent, "predict"):
            return agent(obs)
        self.options["episode_start"] = np.full(len(keys), first)
        answer = agent.predict(obs, **{name: self.options[name] for name in self.accepted})
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise checks.refuse("what predict returns", answer, "a pair (action, state)")
        action, self.options["state"] = answer
        return action


def _play_batch(player: Player, model: Model, seed: int, rows: int, limit: int | None, luck: Luck | None) -> Array:
    """The score, the totals and the luck of `rows` episodes, side by side in the kernel."""
    ours = type(player.agent).__module__.startswith("baselines.")  # which never write to an observation
    tally, everyone = Tally(Batch(model, rows), luck, ours), np.arange(rows)
    tally.seed(everyone, streams.consecutive(seed, rows))
    obs = tally.reset(everyone)
    for stage in range(min(model.horizon, limit or model.horizon)):
        obs, _, ended = tally.step(tally.priorities(player(obs, tally.keys, stage == 0, single=False), (rows,)))
        if ended == rows:
            break
    return tally.totals()


def _play_single(
    player: Player, env: gymnasium.Env, seed: int, limit: int | None, luck: Luck | None, changed: set[str]
) -> Array:
    """The same for one episode, through every wrapper. What those change is added to `changed`."""
    keys = streams.episode_keys(streams.consecutive(seed, 1), np.zeros(1, np.uint64))
    inner: Any = env.unwrapped
    batch, checked = inner._batch, isinstance(player.agent, Agent) and env is not inner
    inner._batch = tally = Tally(batch, luck)
    try:
        obs, _ = env.reset(seed=seed)
        score, stage, done = 0.0, 0, False
        while not done:
            if checked and not np.array_equal(obs, tally.obs[0]):
                changed.add("the observations that the baseline reads")
            action = player(obs, keys, stage == 0, single=True)
            obs, reward, terminated, truncated, _ = env.step(action)
            if checked and not np.array_equal(tally.played, batch.priorities(action, ())):
                changed.add("the baseline's actions")
            score += float(reward) * batch.model.discount**stage
            stage += 1
            done = terminated or truncated or stage == limit
    finally:
        inner._batch = batch
    totals = tally.totals()
    if not math.isclose(score, totals[0, 0], rel_tol=1e-6):
        changed.add("the rewards, so the returns are not the scenario's scores")
    totals[0] = score
    return totals


def takes_batches(agent: Any) -> bool:
    """Baselines, Stable-Baselines3 models and agents that say so. Others may keep state between calls."""
    sb3 = (hasattr(agent, "predict") and hasattr(agent, "set_training_mode")) or hasattr(agent, "policy_class")
    return isinstance(agent, Agent) or bool(getattr(agent, "batched", sb3))


def _luck_of(model: Model) -> Luck | None:
    try:
        return family_of(model).luck(model)
    except NotApplicableError as error:
        checks.warn(f"luck is not removed, and the figures are the plain ones: {error}")
        return None


def evaluate(
    agent: Any,
    env: Any,
    episodes: int | None = None,
    seed: int = 0,
    deterministic: bool = True,
    num_threads: int | None = None,
    progress: Callable[[int], None] | None = None,
    luck: bool = False,
) -> Evaluation:
    """Score `agent` on `episodes` episodes. A score is the sum of `discount**t * reward`.

    By default there are 1000, or one for each window of a replay.

    `agent` is a baseline's name, anything with Stable-Baselines3's `predict`, or a function from one
    observation to an action. An agent with the attribute `batched = True` is given batches, which is much
    faster. If a single `env` has wrappers of your own, every step goes through them, and a warning says if they
    change the rewards. The wrappers of a vector environment may only watch, or be a `VecNormalize`.
    `progress` is called with each number of episodes that finish.

    With `luck=True` the result also has each episode's luck, and an `estimate` from which that is removed. Where luck
    cannot be had, or would take long, a warning says why, and the estimate is the plain mean.
    """
    env = model_of(env) if isinstance(env, str | Scenario) else env  # once, so that its tables are solved once
    model, limit = model_of(env), step_limit(env)
    episodes = checks.integer("episodes", (model.replayed or 1000) if episodes is None else episodes, 1, MAX_EPISODES)
    seed = checks.seed(seed)
    wrapped = isinstance(env, gymnasium.Env) and bool(user_wrappers(env))
    if not isinstance(env, gymnasium.Env | Model):
        wrappers.check_vector(env, model, limit)
    agent = make_agent(str(agent), env) if isinstance(agent, str | os.PathLike) else agent
    if not (hasattr(agent, "predict") or callable(agent)):
        raise checks.refuse("agent", agent, "a name, an object with predict, or a function of an observation")
    if isinstance(agent, Agent):
        check_observed(env, model, "a baseline")
        agent.check_plays(model)
    normalise, changed = wrappers.normalisation(agent, env), set[str]()
    reader = _luck_of(model) if checks.flag("luck", luck) else None

    single = wrapped or not takes_batches(agent)
    threads = thread_count(num_threads) if isinstance(agent, Agent) and not single else 1
    most = _SLOW_BLOCK_ROWS if getattr(agent, "slow", False) else _BLOCK_ROWS
    rows = 1 if single else int(np.clip(_BLOCK_VALUES // model.observation_size, 1, most))
    if threads > 1 and episodes * model.observation_size > _BLOCK_VALUES // 4:
        rows = -(-episodes // (threads * -(-episodes // (rows * threads))))  # equal work for each thread
    own = env if wrapped else Env(model) if single else None
    sums = np.empty((2 + len(model.statistics), episodes))

    def play(first: int) -> None:
        player, count = Player(agent, deterministic, normalise), min(rows, episodes - first)
        if own is None:
            sums[:, first : first + count] = _play_batch(player, model, seed + first, count, limit, reader)
        else:
            sums[:, first : first + 1] = _play_single(player, own, seed + first, limit, reader, changed)
        if progress:
            progress(count)

    in_threads(play, range(0, episodes, rows), threads)
    if changed:
        checks.warn(f"a wrapper ({named(meddlers(env))}) changes {' and '.join(sorted(changed))}")
    if reader and sums[-1].std() > 1e-9 * np.abs(sums[0]).max() and adjustment.is_suspect(sums[-1]):
        checks.warn(
            "the mean luck is far from zero, so the interval also holds the plain one: the agent sees the future, the "
            "model's bandit does not match its kernels (see check_family), or a rare event has not shown yet"
        )
    totals = dict(zip(model.statistics, sums[1:-1], strict=True))
    return Evaluation(sums[0], totals, seed, sums[-1] if reader else None, model.replayed)
