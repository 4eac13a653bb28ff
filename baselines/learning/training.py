"""Trains an agent, and keeps the checkpoint that does best on validation episodes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from baselines.evaluation import seeds
from baselines.evaluation.play import evaluate
from baselines.learning import agent_file
from baselines.learning.algorithms import ALGORITHMS as ALGORITHMS
from baselines.learning.algorithms import recorded
from baselines.learning.indexed import Online
from rmab_envs import files, lazy
from rmab_envs.core import checks
from rmab_envs.unwrap import model_of, modifying_wrappers, named, step_limit

_CHECKPOINTS = 20
_VALIDATION_ARM_STEPS = 600_000


@dataclass
class Training:
    """What a run did. `curve` holds `(steps, mean validation return)` for each checkpoint.

    So does `arm_steps` and, if the learner plays within the budget, its cumulative `regret` against `baseline`.
    """

    path: Path
    curve: list[tuple[int, float]] = field(default_factory=list)
    interrupted: bool = False
    arm_steps: list[int] = field(default_factory=list)
    regret: list[float] = field(default_factory=list)
    baseline: str | None = None

    @property
    def best(self) -> tuple[int, float]:
        """The checkpoint that was saved: of equals, the latest."""
        return max(reversed(self.curve), key=lambda point: point[1])


def _isolation(build: Any, seed: int) -> AbstractContextManager[None]:
    if not getattr(build, "needs_torch", True):
        return nullcontext()
    find = lazy.attributes(__name__, {"baselines.learning.isolation": ["own_randomness"]}, needs="rmab_envs.sb3")
    return find("own_randomness")(seed)


@contextmanager
def _logging(folder: files.PathLike | None) -> Iterator[Callable[[str, float, int], None]]:
    """A function of a name, a value and a step, which writes them for TensorBoard if there is a folder."""
    if folder is None:
        yield lambda name, value, step: None
        return
    try:
        from tensorboardX import SummaryWriter
    except ImportError:
        raise ImportError(
            'logging needs tensorboardX: in a clone of rmab-envs, run pip install ".[tensorboard]"'
        ) from None
    with SummaryWriter(str(Path(folder).resolve()), flush_secs=5) as writer:
        yield writer.add_scalar


def train(
    env: Any,
    algo: str,
    out: files.PathLike,
    steps: int = 300_000,
    seed: int = 0,
    progress: Callable[[int, Training], None] | None = None,
    luck: bool = False,
    settings: str = "default",
    overrides: Mapping[str, Any] | None = None,
    tensorboard: files.PathLike | None = None,
) -> Training:
    """Train `algo` on a scenario, and save the best checkpoint to `out` and its curve beside it.

    The same seed gives the same agent. Training and validation use episodes far from those of `evaluate`.
    A `KeyboardInterrupt` ends the run early, with what it has learned saved. With `luck`, as in the command, luck is
    removed from the validation returns. `settings` is "default" or "paper", and `overrides` replaces any of them.
    The curves are also logged to the folder `tensorboard`, under the name of `out`.
    """
    build = ALGORITHMS[checks.choice("algo", algo, ALGORITHMS)]
    steps, seed = checks.integer("steps", steps, 1, 10**12), checks.integer("seed", seed, 0, 2**32 - 1)
    files.check_writable(out)
    scenario = model_of(env)
    if unused := named(
        modifying_wrappers(env) + ["max_episode_steps"] * ((step_limit(env) or np.inf) < scenario.horizon)
    ):
        checks.warn(f"train plays the scenario itself, without {unused}")
    run, done = Training(Path(out)), 0
    best: dict[str, bytes] = {}

    def checkpoint() -> None:
        model = learner.model
        episodes = int(
            np.clip(_VALIDATION_ARM_STEPS // (model.n_arms * model.horizon), 16, min(500, max(16, steps // 100)))
        )
        episodes, removed = min(model.replayed, 500) or episodes, luck and not model.replayed
        point = (
            done,
            evaluate(learner.agent(), model, episodes, seeds.VALIDATION, num_threads=1, luck=removed).estimate,
        )
        if isinstance(learner, Online):
            run.regret, run.baseline = [*run.regret[: len(run.curve)], learner.regret], learner.baseline
        run.arm_steps[len(run.curve) :] = [done * model.n_arms]
        if not run.curve or point[1] >= run.best[1]:
            best.update(learner.contents())
        run.curve.append(point)
        for name, values in {"validation_return": point[1:], "arm_steps": run.arm_steps, "regret": run.regret}.items():
            for value in values[-1:]:
                log(name, value, done)
        save()

    def save() -> None:
        columns: dict[str, Any] = {"arm_steps": run.arm_steps} | ({"regret": run.regret} if run.regret else {})  # type: ignore[dict-item]
        more = columns | ({"settings": recorded(learner.settings)} if hasattr(learner, "settings") else {})
        more["preset"] = settings
        if isinstance(learner, Online):
            more |= {"baseline": run.baseline, "last_indices": learner.learner.indices()}
        agent_file.write(run.path, best, algo, learner.model, seed, run.curve, **more)
        for suffix, extra in ((".progress.csv", columns), (".curve.csv", {})):
            rows = zip(*zip(*run.curve, strict=True), *extra.values(), strict=False)
            lines = [["steps", "validation_return", *extra], *(map(repr, row) for row in rows)]
            files.write_atomically(run.path.with_suffix(suffix), "".join(",".join(line) + "\n" for line in lines))

    def report(now: int) -> None:
        nonlocal done
        due, done = now * _CHECKPOINTS // steps > done * _CHECKPOINTS // steps, now
        if due:
            checkpoint()
        if progress:
            progress(now, run)

    with _isolation(build, seed), _logging(tensorboard and Path(tensorboard, run.path.stem)) as log:
        chosen = (settings, overrides) if settings != "default" or overrides else ()
        learner = build(scenario, seed, seeds.TRAINING + seed * seeds.TRAINING_STRIDE, *chosen)
        try:
            learner.learn(steps, report)
        except KeyboardInterrupt:
            if not done:  # nothing is learned that is worth an earlier file of this name
                raise
            run.interrupted = True
        if not run.curve or run.curve[-1][0] < done:
            checkpoint()
        elif run.interrupted:  # perhaps in the midst of saving
            save()
    return run
