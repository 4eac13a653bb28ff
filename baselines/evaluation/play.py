"""Plays an agent on numbered episodes: episode `i` under `seed` is the one that `reset(seed=seed + i)` begins."""

import inspect
import math
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import gymnasium
import numpy as np

from baselines.agents import Agent
from baselines.evaluation import adjustment, borrowing, wrappers
from baselines.evaluation.result import Evaluation
from baselines.evaluation.tally import Tally
from baselines.families.catalogue import family_of, make_agent
from baselines.families.luck import Luck
from rmab_envs.core import checks, streams
from rmab_envs.core.batch import Batch
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.env import Env
from rmab_envs.core.model import Model
from rmab_envs.core.threads import in_threads, thread_count
from rmab_envs.core.types import Array
from rmab_envs.scenario_file import Scenario
from rmab_envs.unwrap import check_observed, model_of, modifying_wrappers, named, step_limit, user_wrappers

MAX_EPISODES = 10_000_000
_BLOCK_VALUES = 2**17  # in the observations of the episodes that are played together, so that they stay in cache
_BLOCK_ROWS = 2048
_SLOW_BLOCK_ROWS = 8


def _batch_of_one(obs: Any) -> Any:
    if isinstance(obs, Mapping):
        return {name: _batch_of_one(part) for name, part in obs.items()}
    return tuple(map(_batch_of_one, obs)) if isinstance(obs, tuple) else np.asarray(obs)[None]


def _only_action(actions: Any) -> Any:
    actions = np.asarray(actions)
    if actions.shape[:1] != (1,):
        raise ValueError(f"a batched agent must return one action for each observation; got the shape {actions.shape}")
    return actions[0]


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
        if single and getattr(agent, "batched", False) and not isinstance(agent, Agent):
            return _only_action(self(_batch_of_one(obs), keys, first, single=False))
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


def _is_ours(agent: Any) -> bool:
    """Our agents never write to an observation, and never read an environment."""
    return type(agent).__module__.startswith("baselines.")


def _play_batch(player: Player, model: Model, seed: int, rows: int, limit: int | None, luck: Luck | None) -> Array:
    """The score, the totals and the luck of `rows` episodes, side by side in the kernel."""
    tally = Tally(Batch(model, rows), luck, safe=_is_ours(player.agent))
    obs = tally.start(seed)
    for stage in range(min(model.horizon, limit or model.horizon)):
        obs, _, ended = tally.step(tally.priorities(player(obs, tally.keys, stage == 0, single=False), (rows,)))
        if ended == rows:
            break
    return tally.totals()


def _check_still_played(env: gymnasium.Env, tally: Tally) -> None:
    if not tally.calls or getattr(env.unwrapped, "_batch", None) is not tally:
        raise ValueError(
            f"a wrapper ({named(user_wrappers(env))}) replaces the environment that it wraps, or does not reset it, "
            "so its episodes are not those of one scenario: evaluate each environment by itself"
        )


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
        _check_still_played(env, tally)
        score, stage, done = 0.0, 0, False
        while not done:
            if checked and not np.array_equal(obs, tally.obs[0]):
                changed.add("the observations that the baseline reads")
            calls = tally.calls
            action = player(obs, keys, stage == 0, single=True)
            if tally.calls != calls:
                raise ValueError(
                    "the agent steps or resets the environment that it plays: plan on env.unwrapped.fork(seed) instead"
                )
            obs, reward, terminated, truncated, _ = env.step(action)
            if checked and not np.array_equal(tally.played, batch.priorities(action, ())):
                changed.add("the baseline's actions")
            score += float(reward) * batch.model.discount**stage
            stage += 1
            done = terminated or truncated or stage == limit
        _check_still_played(env, tally)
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


def _arena(
    agent: Any, env: Any, model: Model, single: bool, wrapped: bool
) -> tuple[gymnasium.Env | None, AbstractContextManager[None]]:
    """The environment in which single episodes are played, and the context that keeps the user's own truthful."""
    if wrapped:
        return env, nullcontext()
    if single and isinstance(env, gymnasium.Env):
        return env, borrowing.borrowed(env)
    return Env(model) if single else None, nullcontext() if _is_ours(agent) else borrowing.unreadable(env)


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

    An agent that takes one observation at a time may read a single `env`, as with `action_masks()` or `fork()`: the
    episodes are played in it. Unless it has wrappers of your own, it is then put back as it was. In all other cases
    the episodes are played in a copy, and reading `env` raises a `ValueError`.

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
    elif trained_on := wrappers.training_model(agent):
        wrappers.check_divisors("the agent", trained_on.divisors, model)
    normalise, changed = wrappers.normalisation(agent, env), set[str]()
    reader = _luck_of(model) if checks.flag("luck", luck) else None

    single = wrapped or not takes_batches(agent)
    threads = thread_count(num_threads) if isinstance(agent, Agent) and not single else 1
    most = _SLOW_BLOCK_ROWS if getattr(agent, "slow", False) else _BLOCK_ROWS
    rows = 1 if single else int(np.clip(_BLOCK_VALUES // model.observation_size, 1, most))
    if threads > 1 and episodes * model.observation_size > _BLOCK_VALUES // 4:
        rows = -(-episodes // (threads * -(-episodes // (rows * threads))))  # equal work for each thread
    own, care = _arena(agent, env, model, single, wrapped)
    sums = np.empty((2 + len(model.statistics), episodes))

    def play(first: int) -> None:
        player, count = Player(agent, deterministic, normalise), min(rows, episodes - first)
        if own is None:
            sums[:, first : first + count] = _play_batch(player, model, seed + first, count, limit, reader)
        else:
            sums[:, first : first + 1] = _play_single(player, own, seed + first, limit, reader, changed)
        if progress:
            progress(count)

    with care:
        in_threads(play, range(0, episodes, rows), threads)
    if changed:
        checks.warn(f"a wrapper ({named(modifying_wrappers(env))}) changes {' and '.join(sorted(changed))}")
    if reader and np.abs(sums[-1]).max() < reader.rounding:
        sums[-1] = 0
    if reader and adjustment.is_suspect(sums[-1], sums[0]):
        checks.warn(adjustment.SUSPECT)
    totals = dict(zip(model.statistics, sums[1:-1], strict=True))
    return Evaluation(sums[0], totals, seed, sums[-1] if reader else None, model.replayed)
