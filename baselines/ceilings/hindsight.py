"""A ceiling from hindsight. It is a mean over sampled futures, so it comes with an interval."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from baselines.ceilings.proven import whole_model
from baselines.evaluation import seeds
from baselines.evaluation.play import MAX_EPISODES
from baselines.evaluation.result import Evaluation
from baselines.families.catalogue import family_of
from baselines.solvers.hindsight_bound import Hindsight
from rmab_envs.core import checks
from rmab_envs.core.model import Model
from rmab_envs.core.threads import in_threads, thread_count

_WORK = 10_000_000  # nodes of all the futures behind a command's bound: about half a minute of one core
_USUAL, _LEAST, _PILOT = 100, 30, 8  # futures
_TUNING, _LONG = 300, 200  # futures that tune the penalty; and the stages from which each holds enough to learn from
_CLEARLY = 1e-3  # the share of the proven bound by which this one must be lower


def _sample(
    hindsight: Hindsight, count: int, seed: int, threads: int, progress: Callable[[int], None] | None = None
) -> Evaluation:
    bounds = np.empty(count)

    def solve(i: int) -> None:
        bounds[i] = hindsight.of(seed + i)
        if progress:
            progress(1)

    in_threads(solve, range(count), threads)
    return Evaluation(bounds, {}, seed)


def hindsight_bound(
    env: Any,
    episodes: int | None = None,
    seed: int = 0,
    num_threads: int | None = None,
    progress: Callable[[int], None] | None = None,
    tuning: int = 0,
) -> Evaluation:
    """An upper bound on the expected score of every policy: the `mean` of one bound for each of `episodes` futures.

    Every policy's expected score is `upper_bound` less its expected regret. A planner who knows the future has every
    policy's actions open to it, so its least regret is lower still. The result is therefore a bound too, and never a
    looser one. Future `i` is that of `seed + i`, on any number of threads.

    Where a shared level such as the price is random, `tuning` other futures, a few hundred, first teach a penalty on
    foreseeing it. The mean is then still a bound, and mostly a tighter one; a single future's may pass `upper_bound`.

    By default there are 100 futures. A replay has one for each window, and future `i` has the ceiling of its window.
    """
    model, threads = whole_model(env), thread_count(num_threads)
    episodes = (model.replayed or _USUAL) if episodes is None else episodes
    episodes, seed = checks.integer("episodes", episodes, 1, MAX_EPISODES), checks.seed(seed)
    others = range(seed - checks.integer("tuning", tuning, 0, MAX_EPISODES), seed)
    found = _sample(family_of(model).hindsight(model).tuned(others), episodes, seed, threads, progress)
    return replace(found, windows=model.replayed)


def is_clearly_tighter(found: Evaluation, bound: float) -> bool:
    return found.interval[1] < bound - _CLEARLY * abs(bound)


def worthwhile(
    model: Model, most: int, asked: bool = False, progress: Callable[[int, int], None] = lambda done, total: None
) -> Evaluation | None:
    """The bound on `most` futures, or as many as a command can wait for. Unless `asked`, only if it promises a gain."""
    hindsight, threads, done = family_of(model).hindsight(model), thread_count(), 0
    count = min(_WORK // hindsight.work(), max(most, _LEAST))
    if not asked:  # other futures decide, so that the choice does not bias the bound
        pilot = min(count, max(_PILOT, count // 10))
        if count < _LEAST or _sample(hindsight, pilot, seeds.HINDSIGHT - pilot, threads).mean > (
            hindsight.bound - _CLEARLY / 4 * abs(hindsight.bound)
        ):
            return None

    if count >= _TUNING // 2 and model.horizon >= _LONG:
        hindsight = hindsight.tuned(range(seeds.HINDSIGHT - _TUNING, seeds.HINDSIGHT))

    def advance(more: int) -> None:
        nonlocal done
        done += more
        progress(done, max(count, _LEAST))

    return _sample(hindsight, max(count, _LEAST), seeds.HINDSIGHT, threads, advance)
