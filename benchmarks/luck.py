"""Measures what removing luck gains and costs, and how well its intervals cover. Writes both tables to docs/ruler.md.

python benchmarks/luck.py
"""

import statistics
import time

import numpy as np
from publish import hardware, publish, table

from baselines import agents_for, evaluate, make_agent, optimal_value
from baselines.compare.leaderboard.protocol import STANDARD
from baselines.evaluation.adjustment import adjusted
from rmab_envs.registry import make_model

TRIALS, COUNTS = 2000, (20, 50, 200)
SHORT = {"n_arms": 4, "budget": 2, "horizon": 12, "jobs": [[3, 2, 1], [2, 1, 1], [4, 3, 1]]}
SMALL = {
    "EVCharging-v0": SHORT,
    "DeadlineScheduling-v0": SHORT,
    "DeadlineSchedulingMarkov-v0": SHORT,
    "DeadlineSchedulingHard-v0": SHORT,
    "TaskQueue-v0": {"n_arms": 4, "budget": 1, "horizon": 10},
    "CapacityServer-v0": {},
    "CapacityServerScenario1-v0": {},
    "CapacityServerScenario2-v0": {},
    "ServiceDeferralMarkov-v0": {"horizon": 30},
    "Tabular-v0": {"n_arms": 4, "budget": 2, "horizon": 15},
}


def gain(result) -> float:
    return (result.stderr / result.estimate_stderr) ** 2 if result.estimate_stderr > 1e-6 * result.stderr else np.inf


def cost(agent, model, episodes: int) -> float:
    """The CPU time with luck over that without, interleaved."""

    def seconds(luck: bool) -> float:
        began = time.process_time()
        evaluate(agent, model, episodes, num_threads=1, luck=luck)
        return time.process_time() - began

    return statistics.median(seconds(True) / seconds(False) for _ in range(3))


def gains(id: str, episodes: int) -> list[str]:
    model = make_model(id)
    agents = {name: make_agent(name, model) for name in agents_for(model, slow=False)}
    found = {name: gain(evaluate(agent, model, episodes, luck=True)) for name, agent in agents.items()}
    best = "lagrangian-smoothed" if "lagrangian-smoothed" in agents else "optimal"
    ratios = [
        "no variance left" if ratio > 1e9 else f"{float(f'{ratio:.2g}'):,.10g}"
        for ratio in (found[best], min(found.values()))
    ]
    return [f"`{id}`", *ratios, *(f"{cost(agents[name], model, episodes):.1f}" for name in (best, "random"))]


def coverage(id: str, arguments: dict) -> list[str]:
    """Of the optimal policy, whose expected return is known exactly, on episodes that no two trials share."""
    model = make_model(id, **arguments)
    truth, played = optimal_value(model), evaluate("optimal", model, TRIALS * max(COUNTS), luck=True)
    cells = []
    for count in COUNTS:
        trials = zip(
            *(part[: TRIALS * count].reshape(TRIALS, count) for part in (played.returns, played.luck)), strict=True
        )
        intervals = [adjusted(*trial).estimate for trial in trials]
        cells.append(f"{np.mean([low <= truth <= high for _, low, high in intervals]):.1%}")
    return [f"`{id}`" + ", made small" * bool(arguments), *cells]


def main() -> None:
    variances = ["Variance ratio, best", "Lowest variance ratio of any agent"]
    headings = ["Scenario", *variances, "Time ratio, best", "Time ratio, `random`"]
    rows = [gains(*item) for item in STANDARD.episodes.items()]
    publish("ruler.md", "gains", f"{table(headings, rows)}\n\nMeasured on {hardware()}.")
    rows = [coverage(*item) for item in SMALL.items()]
    publish("ruler.md", "coverage", table(["Scenario", *(f"{count} episodes" for count in COUNTS)], rows))


if __name__ == "__main__":
    main()
