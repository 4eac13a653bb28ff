"""Trains each learner with five seeds, and writes the table of docs/training.md.

    python benchmarks/learning.py [--workers N] [--keep] [ALGO ...]

The agents go to benchmarks/work/agents, where the leaderboards find them. With names, only those are trained, and no
table is written.
"""

import argparse
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from publish import AGENTS, hardware, publish, table

from baselines import agents_for, ceiling, evaluate, make_agent
from baselines.compare.leaderboard.protocol import HARD
from baselines.compare.named_scenario import usual_episodes
from baselines.compare.workers import run_all
from baselines.evaluation import seeds
from baselines.evaluation.result import Evaluation
from baselines.families.catalogue import SIMPLE
from baselines.learning import agent_file, load_agent, train
from rmab_envs.core.model import Model
from rmab_envs.registry import make_model

SEEDS = range(5)


class Figure(NamedTuple):
    """What is measured of one seed, with the margin of its episodes."""

    what: str
    value: float
    margin: float = 0.0
    form: str = ".3f"


Measure = Callable[[Path, Model], Figure]


@functools.cache
def played(agent: str | Path, model: Model, seed: int = 0) -> Evaluation:
    agent = load_agent(agent, model) if isinstance(agent, Path) else agent
    return evaluate(agent, model, 4 * usual_episodes(model), seed, luck=True)


def score_over(kind: Literal["simple rule", "quick baseline"], path: Path, model: Model) -> Figure:
    """The learner's score minus a rival's, which is the best of its `kind` on validation episodes."""
    names = [name for name in agents_for(model, slow=False) if kind != "simple rule" or name in SIMPLE]
    rival = max(names, key=lambda name: played(name, model, seeds.VALIDATION).estimate)
    lead = played(path, model).sample.less(played(rival, model).sample)
    span = ceiling(model).value - played("random", model).estimate
    return Figure(f"Score minus `{rival}`'s", lead.value / span, lead.margin / span, "+z.4f")


def return_over(rival: str, path: Path, model: Model) -> Figure:
    """How far the learner's return lies above that of a baseline or "the ceiling", as a share of the latter."""
    ours = played(path, model).sample
    if rival == "the ceiling":
        name = "ceiling"
        base = ceiling(model).value
        lead, margin = ours.estimate.value - base, ours.estimate.margin
    else:
        name = f"`{rival}`"
        base = played(rival, model).estimate
        difference = ours.less(played(rival, model).sample)
        lead, margin = difference.value, difference.margin
    return Figure(f"Return against {name}", lead / abs(base), margin / abs(base), "+z.2%")


def on_more_arms(path: Path, model: Model) -> Figure:
    found = return_over("the ceiling", path, model.updated(n_arms=500))
    return found._replace(what=f"{found.what}, with 500 arms")


def index_error(path: Path, model: Model) -> Figure:
    """An online learner's indices are those with which it ends."""
    learned = agent_file.notes(path).get("last_indices") or load_agent(path, model).indices
    exact = make_agent("whittle", model).indices
    return Figure("Largest index error", np.abs(np.ravel(learned) - exact.ravel()).max())


def late_regret(path: Path, model: Model) -> Figure:
    """The online regret of the last tenth of training, divided by that of the first tenth."""
    notes = agent_file.notes(path)
    first, late, whole = np.interp(
        np.multiply([0.1, 0.9, 1], notes["arm_steps"][-1]), notes["arm_steps"], notes["regret"]
    )
    return Figure("Online regret, last tenth / first", (whole - late) / first)


class Job(NamedTuple):
    algo: str
    id: str
    steps: int
    measures: list[Measure]
    preset: str = "default"
    discount: float | None = None  # in place of the id's

    def path(self, seed: int) -> Path:
        """The agent file. One that learned with another discount gets a name that the boards do not look for."""
        learner = self.algo if self.preset == "default" else f"{self.algo}-{self.preset}"
        scenario = f"{self.id}-changed" if self.discount else self.id
        return AGENTS / f"{scenario}.{learner}.{seed}.zip"

    def clock(self, seed: int) -> Path:
        """The file with the processor time of a run, in seconds. It is written once the run has finished."""
        return self.path(seed).with_suffix(".seconds")

    def train(self, seed: int) -> str:
        self.clock(seed).unlink(missing_ok=True)
        start = time.process_time()
        model = make_model(self.id, discount=self.discount)
        train(model, self.algo, self.path(seed), self.steps, seed, luck=True, settings=self.preset)
        self.clock(seed).write_text(f"{time.process_time() - start:.0f}")
        return f"{self.path(seed).name}: {self.clock(seed).read_text()} s"

    def rows(self) -> list[list[str]]:
        model = make_model(self.id, discount=self.discount)
        learner = f"`{self.algo}`" if self.preset == "default" else f"`{self.algo}`, {self.preset}"
        scenario = f"`{self.id}`, discount {self.discount}" if self.discount else f"`{self.id}`"
        rows = []
        seconds = max(int(self.clock(seed).read_text()) for seed in SEEDS)
        for measure in self.measures:
            found = sorted((measure(self.path(seed), model) for seed in SEEDS), key=lambda figure: figure.value)
            what, value, margin, form = found[len(found) // 2]
            median = f"{value:{form}}"
            if margin > 0:
                median += f" ± {margin:{form.lstrip('+')}}"
            spread = f"{found[0].value:{form}} to {found[-1].value:{form}}"
            rows.append([learner, scenario, f"{self.steps:,}", what, median, spread, f"{seconds} s"])
        return rows


RULE, BASELINE = (functools.partial(score_over, kind) for kind in ("simple rule", "quick baseline"))
CEILING, WHITTLE = (functools.partial(return_over, rival) for rival in ("the ceiling", "whittle"))
RINGS = ("Circulant-v0", "Restart-v0")
JOBS = [
    *(Job("ppo-shared", id, 600_000, [RULE]) for id in HARD.episodes),
    *(Job("crowd", id, 2_000_000, [BASELINE]) for id in HARD.episodes),
    *(Job("wibql", id, 20_000, [index_error]) for id in RINGS),
    *(Job("qwi", id, 200_000, [index_error], "paper", 0.9) for id in RINGS),
    Job("deeptop", "Recovering-v0", 13_200, [WHITTLE]),
    Job("neurwin", "Recovering-v0", 1_500_000, [WHITTLE], "paper"),
    *(Job(algo, "Engagement-v0", 60_000, [late_regret]) for algo in ("thompson", "ucwhittle")),
    Job("ppo-shared", "EVCharging-v0", 200_000, [CEILING, on_more_arms]),
    Job("ppo", "EVCharging-v0", 1_000_000, [CEILING]),
    Job("ppo-shared", "DeadlineSchedulingVolatile-v0", 600_000, [RULE]),
    Job("ppo-shared", "TaskQueue-v0", 200_000, [CEILING]),
    Job("ppo", "ServiceDeferral-v0", 300_000, [CEILING]),
    Job("neurwin", "DeadlineScheduling-v0", 1_000_000, [WHITTLE]),
    Job("qwi", "DeadlineScheduling-v0", 300_000, [WHITTLE]),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("algos", nargs="*", metavar="ALGO")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--keep", action="store_true", help="train only the agents that are not there")
    arguments = parser.parse_args()
    if unknown := set(arguments.algos) - {job.algo for job in JOBS}:
        parser.error(f"unknown: {', '.join(unknown)}")
    AGENTS.mkdir(parents=True, exist_ok=True)
    runs = [(job, seed) for job in JOBS for seed in SEEDS if job.algo in (arguments.algos or [job.algo])]
    todo = [
        functools.partial(job.train, seed) for job, seed in runs if not (arguments.keep and job.clock(seed).exists())
    ]
    for _, line in run_all(todo, arguments.workers):
        print(line, flush=True)
    if not arguments.algos:
        headings = ["Learner", "Scenario", "Steps", "Figure", "Median seed", "All seeds", "Longest run"]
        text = table(headings, [row for job in JOBS for row in job.rows()])
        publish("training.md", "learning", f"{text}\n\nMeasured on {hardware()}.")


if __name__ == "__main__":
    main()
