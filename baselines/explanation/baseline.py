"""The baseline whose split stands beside an agent's. What is found for a model is kept as long as that model lives."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from baselines.evaluation import seeds
from baselines.evaluation.play import Runner
from baselines.explanation.split import Split, regret_reader, split_gap
from baselines.families.catalogue import is_registered, own_quick_agents
from baselines.solvers.memo import memoised
from rmab_envs.core import waiting
from rmab_envs.core.model import Model

BEST = "best"

# The trial that finds the best baseline. Regrets have little noise, so a short one tells the baselines apart.
_TRIAL_ARM_STEPS = 500_000
_TRIAL_EPISODES = (16, 500)  # the fewest and the most


class Request(NamedTuple):
    """A baseline by name, or `BEST`, and the episodes that it is to play."""

    name: str
    episodes: int
    seed: int


class BaselineSplit(NamedTuple):
    name: str
    split: Split


@dataclass
class _Remembered:
    best: str | None = None
    latest: tuple[Request, Split] | None = None


@memoised
def _remembered(model: Model) -> _Remembered:
    return _Remembered()


def _played(model: Model, request: Request, num_threads: int | None) -> Split:
    runner = Runner(request.name, model, model, num_threads=num_threads)
    return split_gap([runner], regret_reader(model), request.episodes, request.seed)


def _best(model: Model, num_threads: int | None) -> str:
    """`optimal` if that is quick. Otherwise, the quick baseline with the least regret on episodes of its own."""
    names = own_quick_agents(model)
    if "optimal" in names:
        return "optimal"
    episodes = int(np.clip(_TRIAL_ARM_STEPS // (model.n_arms * model.horizon), *_TRIAL_EPISODES))
    gaps = {}
    for done, name in enumerate(names):
        waiting.report("finding the best baseline", done, len(names))
        gaps[name] = _played(model, Request(name, episodes, seeds.VALIDATION), num_threads).gap.value
    return min(gaps, key=gaps.__getitem__)


def baseline_split(model: Model, request: Request, num_threads: int | None) -> BaselineSplit:
    """The split of a baseline on the requested episodes. The observations of `model` must show the arms' states."""
    remembered = _remembered(model)
    if request.name == BEST:
        remembered.best = remembered.best or _best(model, num_threads)
        request = request._replace(name=remembered.best)
    latest = remembered.latest
    if latest is None or latest[0] != request or is_registered(request.name):  # a user may register the name again
        latest = remembered.latest = (request, _played(model, request, num_threads))
    return BaselineSplit(request.name, latest[1])
