"""What every id must do, as checks that a user can run on their own."""

import copy
import operator
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.utils.env_checker import check_env, data_equivalence
from scipy import sparse

from rmab_envs.core.arms import Bandit, matrix
from rmab_envs.core.batch import Batch
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.env import Env
from rmab_envs.core.frequencies import counts_agree, mean_is_zero
from rmab_envs.core.model import Model
from rmab_envs.core.types import Array
from rmab_envs.registry import full_id, make_model

_STAGES = 25  # of the checks that play many rows
_LONG_STAGES = 200  # of a second run, for faults that show late
_LONG_SHARE = 1 / 20  # of the first run's rows, which the second plays
_FEWEST_ROWS, _MOST_ROWS = 30, 4000
_ARMS, _VALUES = 2**16, 2**22  # in one step and in its observations: these keep a large scenario quick
_SHARES_ASKED = (0, 0.1, 0.5, 0.5, 0.5, 0.5, 0.5, 1)  # of the arms that a row asks for
_FALSE_ALARM = 1e-6  # the chance that a right description is refused, shared out evenly among all tests
_RUNS, _TESTS = 2, 5  # the runs against bandit, and the most tests that one makes at a time
_ROUNDING = 1e-6  # of a reward that is worked out in float32


def _require(holds: Any, rule: str) -> None:
    if not holds:
        raise AssertionError(rule)


def _episode(env: Env, seed: int) -> list[tuple]:
    """The outputs of each step, under random actions that the seed fixes."""
    env.action_space.seed(seed)
    env.reset(seed=seed)
    steps = [env.step(env.action_space.sample())]
    while not any(steps[-1][2:4]):
        _require(len(steps) < env.model.horizon, "an episode must end by the horizon: step must return advance(...)")
        steps.append(env.step(env.action_space.sample()))
    return steps


def _started(model: Model, rows: int, seed: int = 0) -> tuple[Batch, Array]:
    batch = Batch(model, rows)
    return batch, batch.start(seed)


def _steps(model: Model) -> None:
    env = Env(model)
    _require(env.reset(seed=1)[0] in env.observation_space, "the first observation must lie in its space")
    for obs, reward, _, _, info in _episode(env, 1):
        _require(obs in env.observation_space, "every observation must lie in its space")
        _require(np.isfinite([reward, *info.values()]).all(), "the reward and the statistics must be finite")
        _require(np.isclose(sum(info[part] for part in model.reward_parts), reward), "reward_parts must add up to it")


def _seeds(model: Model) -> None:
    env = Env(model)
    first = _episode(env, 2)
    _episode(env, 3)
    _require(data_equivalence(first, _episode(env, 2), exact=True), "reset must leave nothing of earlier episodes")
    env.reset(seed=2)
    twins, action = (copy.deepcopy(env), pickle.loads(pickle.dumps(env))), env.action_space.sample()
    expected = env.step(action)
    for twin in twins:
        _require(data_equivalence(twin.step(action), expected, exact=True), "a copy must replay the same future")


def _bad_actions(model: Model) -> None:
    batch, obs = _started(model, 1)
    try:
        batch.step(np.full((1, model.n_arms), np.nan, np.float32))
    except ValueError:
        _require(np.array_equal(batch.observe(), obs), "an action that is not finite must change nothing")
    else:
        _require(False, "step must return INVALID for an action that is not finite")


def _rows(model: Model) -> None:
    (whole, obs), rng = _started(model, 3), np.random.default_rng(0)
    whole.threads = 2
    alone = [_started(model, 1, seed)[0] for seed in range(3)]
    for _ in range(min(model.horizon, _STAGES)):
        _require(np.array_equal(whole.observe(), obs), "observe must write what reset and step do")
        actions, budgets = rng.uniform(-1, 1, (3, model.n_arms)).astype(np.float32), model.budget[whole.stages]
        obs, totals, ended = whole.step(actions)
        _require((whole.served.sum(axis=1) <= budgets).all(), "no more arms than the budget may be served")
        for row, batch in enumerate(alone):
            own_obs, own_totals, _ = batch.step(actions[row : row + 1])
            same = np.array_equal(own_obs[0], obs[row]) and np.array_equal(own_totals[:, 0], totals[:, row])
            _require(same, "a row must play as it does alone: write every value of rows lo to hi, and draw by its key")
        if ended:
            break


def _pictures(model: Model) -> None:
    for mode in ("ansi", "rgb_array"):
        env = Env(model, mode)
        env.reset(seed=0)
        first = env.render()
        _episode(env, 0)
        _require(np.shape(first) == np.shape(env.render()), "a picture must keep its size")


def _trial_actions(model: Model, rows: int, rng: np.random.Generator) -> Array:
    """Priorities for a batch. Most rows ask for half of the arms, and the others for none, few or all of them."""
    shares = rng.choice(_SHARES_ASKED, (rows, 1))
    asked = rng.random((rows, model.n_arms), np.float32) < shares
    sizes = 1 - rng.random(asked.shape, np.float32)
    sizes[::2] *= asked[::2]  # a priority of zero asks for nothing, as in a binary action
    return np.where(asked, sizes, -sizes)


def _idling(model: Model) -> None:
    """`allow_idle` against the kernels, with priorities and with the actions of the model's own mode."""
    rows = _FEWEST_ROWS
    (batch, _), rng = _started(model, rows), np.random.default_rng(2)
    refusals = [np.full((rows, model.n_arms), priority, np.float32) for priority in (-1, 0)]
    if model.action_mode == "binary":
        refusals.append(np.zeros((rows, model.n_arms), np.int8))

    def served_under(actions: Array) -> Array:
        twin = copy.deepcopy(batch)
        twin.step(actions)
        return twin.served.sum(axis=1)

    for _ in range(min(model.horizon, _STAGES)):
        if model.allow_idle:
            due = np.zeros(rows)
            rule = "allow_idle is true, so an arm whose priority is 0 or less must not be served"
        else:
            due = served_under(np.ones((rows, model.n_arms), np.float32))
            rule = "allow_idle is false, so the budget must be spent whatever the priorities"
        for actions in refusals:
            _require((served_under(actions) == due).all(), f"{rule}: see allow_idle in tables")
        if batch.step(_trial_actions(model, rows, rng))[2]:
            break


def _check_served(served: Array, actions: Array, ready: Array, budget: int, allow_idle: bool) -> None:
    """The budget rule, which the solvers take for granted."""
    _require(not (served & ~ready).any(), "an arm that is not ready in bandit must not be served")
    wanted = ready & (actions > 0) if allow_idle else ready
    _require(not (served & ~wanted).any(), "allow_idle is true, so only an arm with a priority above 0 may be served")
    spent = served.sum(axis=1) == np.minimum(wanted.sum(axis=1), budget)
    _require(spent.all(), "the budget must be spent on the arms that are ready in bandit, as far as allow_idle demands")
    lowest_served = np.where(served, actions, np.inf).min(axis=1)
    highest_left = np.where(wanted & ~served, actions, -np.inf).max(axis=1)
    _require((lowest_served >= highest_left).all(), "the arms with the highest priorities must be served")


def _check_rewards(earned: Array, promised: Array, span: float, false_alarm: float) -> None:
    """The rewards by stage and row, against their expectations. `span` is the size of a difference between rewards."""
    surprises = earned - promised
    jump = max(span, np.abs(surprises).max())
    parts: dict[str, Any] = {f"at stage {stage}": stage for stage in range(len(earned))}
    for when, part in (parts | {"over all stages": slice(None)}).items():
        rounding = _ROUNDING * np.abs(earned[part]).max(axis=-1).mean()
        agree = mean_is_zero(surprises[part], jump, rounding, false_alarm)
        _require(agree, f"{when}, the rewards must be those of bandit")


class _Counts(NamedTuple):
    """Trials by kind and by result: how many there were, and how many the description expects."""

    seen: Any
    expected: Any


def _draws(law: Any, rows: Array, found: Array) -> _Counts:
    """The counts, if `found[i]` was drawn from `law[rows[i]]`."""
    seen = matrix(rows.ravel(), found.ravel(), np.ones(found.size), law.shape)
    trials = np.bincount(rows.ravel(), minlength=law.shape[0]).astype(float)
    return _Counts(seen, sparse.diags_array(trials) @ sparse.csr_array(law))


def _shifts(bandit: Bandit, law: Any, served: Array, before: Array, after: Array) -> _Counts:
    """Moves by action and by the change of state. This pools a chance that many states or kinds of arm share."""
    size = law.shape[1]
    seen, expected = np.zeros((2, 2, 2 * size))
    for action in (0, 1):
        took = served == action
        visits = np.bincount(before[took], minlength=size)
        states = np.flatnonzero(visits)
        moves = law[bandit.outcome[action, states]].tocoo()
        origins = states[moves.row]
        seen[action] = np.bincount(size + after[took] - before[took], minlength=2 * size)
        expected[action] = np.bincount(size + moves.col - origins, visits[origins] * moves.data, 2 * size)
    return _Counts(seen, expected)


def _pairs(law: Any, outcomes: Array, after: Array) -> _Counts:
    """How often the first two arms both reach the lowest state that they can, and how often not."""
    entries = law.indptr[outcomes[:, :2]]
    hits = (after[:, :2] == law.indices[entries]).all(axis=1)
    chances = law.data[entries].prod(axis=1)
    return _Counts(np.array([[hits.sum(), (~hits).sum()]]), np.array([[chances.sum(), (1 - chances).sum()]]))


def _play_against_bandit(model: Model, rows: int, stages: int, seed: int) -> None:
    """Test each stage alone, which finds a fault of one stage, and then all together, which finds a small one."""
    (batch, obs), bandit, rng = _started(model, rows, seed), model.bandit, np.random.default_rng(seed)
    false_alarm = _FALSE_ALARM / (_RUNS * _TESTS * (stages + 2))  # the start and the pool count as stages
    pools: dict[str, _Counts] = {}
    earned, promised = [], []

    def test(counts: _Counts, rule: str) -> None:
        _require(counts_agree(*counts, false_alarm), rule)

    def pool(counts: _Counts, rule: str) -> None:
        earlier = pools.get(rule)
        pools[rule] = _Counts(*map(operator.add, earlier, counts)) if earlier else counts

    now = model.locate(obs)
    test(_draws(bandit.starts, np.tile(bandit.start_of, rows), now.state), "reset must follow bandit's starts")
    test(_draws(bandit.first_level[None], 0 * now.level, now.level), "reset must follow bandit's first_level")
    for stage in range(stages):
        _require((now.stage == stage).all(), "the context must begin with the share of the horizon that is left")
        actions = _trial_actions(model, rows, rng)
        obs, totals, ended = batch.step(actions)
        served = batch.served.astype(int)
        _check_served(served > 0, actions, bandit.ready[now.state], model.budget[stage], model.allow_idle)
        earned.append(totals[0])
        promised.append(bandit.reward(stage)[now.level[:, None], served, now.state].sum(axis=1))
        if ended:
            break

        before, now = now, model.locate(obs)
        law, outcomes = bandit.law(stage), bandit.outcome[served, before.state]
        moves = _draws(law, outcomes, now.state)
        test(moves, f"at stage {stage}, arms must move as in bandit")
        pool(moves, "over all stages, arms must move as in bandit")
        pool(_shifts(bandit, law, served, before.state, now.state), "over all states, arms must move as in bandit")
        pool(_pairs(law, outcomes, now.state), "arms must move independently: give each arm its own draw")
        if len(bandit.chain) > 1:
            levels = _draws(bandit.chain, before.level, now.level)
            test(levels, f"at stage {stage}, the level must follow bandit's chain")
            pool(levels, "over all stages, the level must follow bandit's chain")
    for rule, counts in pools.items():
        test(counts, rule)
    _check_rewards(np.array(earned), np.array(promised), bandit.reward_span, false_alarm)


def _arms(model: Model) -> None:
    """The description that the solvers read, against the frequencies that the kernels produce."""
    try:
        model.check_arms()
    except NotApplicableError as error:
        halves = {getattr(type(model), name) is getattr(Model, name) for name in ("bandit", "locate")}
        _require(len(halves) == 1, str(error))
        return
    if model.approximation:
        return
    bandit = model.bandit
    _require(bandit is model.bandit, "bandit must be a cached_property")
    same = np.array_equal(bandit.budget, model.budget[:-1]) and bandit.discount == model.discount
    _require(same and len(bandit.start_of) == model.n_arms, "bandit must have the model's arms, budget and discount")
    _require(bandit.terminates == model.terminates, "bandit must terminate if and only if the model does")
    if bandit.ready.all():  # otherwise a Bandit must allow idling
        _require(bandit.allow_idle == model.allow_idle, "bandit must have the model's allow_idle")
    rows = int(np.clip(min(_ARMS // model.n_arms, _VALUES // model.observation_size), _FEWEST_ROWS, _MOST_ROWS))
    _play_against_bandit(model, rows, min(model.horizon, _STAGES), seed=0)
    if model.horizon > _STAGES:
        fewer = max(int(rows * _LONG_SHARE), _FEWEST_ROWS)
        _play_against_bandit(model, fewer, min(model.horizon, _LONG_STAGES), seed=rows)


_CHECKS: tuple[Callable[[Model], None], ...] = (_steps, _seeds, _bad_actions, _rows, _pictures, _idling, _arms)


def check_family(id: str, /, **arguments: Any) -> None:
    """Check an id, with any `arguments`, against the rules that ours keep. An `AssertionError` names the first broken.

    It plays a few thousand short episodes: see the manual for the rules. A right description of the arms is refused
    with a chance of about one in a million. The exception is a reward that is random given the states, far larger than
    the others, and too rare to show in these episodes.
    """
    model = make_model(id, **arguments)
    try:
        for check in _CHECKS:
            check(model)
        check_env(gymnasium.make(full_id(id), **arguments).unwrapped)
    except AssertionError as error:
        raise AssertionError(f"{id} does not conform: {error}") from None
