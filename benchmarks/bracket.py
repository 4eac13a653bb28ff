"""Brackets the best possible score of every id, and writes the table and its figure to docs/ruler.md.

    python benchmarks/bracket.py [--workers N] [--keep]

The `crowd` agents go to benchmarks/work/agents, where the leaderboard finds them.
"""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from publish import AGENTS, ROOT, publish, table

from baselines import agents_for, hindsight_bound
from baselines.compare import comparison, standings
from baselines.compare.leaderboard.plots import BLUE, GREY, PALE, RED, label
from baselines.compare.leaderboard.protocol import STANDARD
from baselines.compare.results import ScenarioResult
from baselines.compare.workers import run_all
from baselines.families.catalogue import SIMPLE, is_cheap
from baselines.learning import train
from rmab_envs.scenario_file import load_scenario

LOWEST = -0.25  # of the scores in the picture
SIZES = {  # the steps of `crowd`, the episodes of each agent, and the futures of the hindsight bound
    "DeadlineSchedulingVolatile-v0": (4_000_000, 2000, 500),
    "DeadlineSchedulingMarkov-v0": (4_000_000, 2000, 300),
    "DeadlineScheduling-v0": (3_000_000, 2000, 500),
    "DeadlineSchedulingHard-v0": (0, 1000, 100),
    "EVChargingLight-v0": (1_000_000, 20_000, 6000),
    "EVCharging-v0": (0, 20_000, 0),
    "CapacityServerLarge-v0": (1_000_000, 1000, 0),
}


def measure(id: str, keep: bool) -> ScenarioResult:
    scenario, (steps, episodes, futures) = load_scenario(id), SIZES.get(id, (0, STANDARD.episodes[id], 0))
    model, path = scenario.model(), AGENTS / f"{id}.crowd.0.zip"
    if steps and not keep:
        train(model, "crowd", path, steps, luck=True)
    agents = ",".join(agents_for(model, slow=False) + [f"crowd={path}"] * bool(steps))
    result = comparison.compare(id, scenario, agents, episodes)
    if futures and not is_cheap(model):
        return replace(result, hindsight=hindsight_bound(model, futures, tuning=500))
    return result


def row(result: ScenarioResult) -> list[str]:
    best, top, (low, high) = standings.standings(result)[0], standings.top(result), standings.bracket(result)
    room, noise = best.gap / abs(top.value), (best.estimate.margin**2 + top.estimate.margin**2) ** 0.5 / abs(top.value)
    ceiling = standings.with_margin(top.estimate, 2) if top.estimate.margin else f"{top.value:.2f}"
    return [
        f"`{result.name}`",
        f"`{best.entry.name}`",
        standings.with_margin(best.estimate, 2),
        f"{ceiling}, {top.kind}",
        f"{room:z.2%} ± {noise:.2%}",
        f"{low:.2f}" + f" to {high:.2f}" * (top.kind != standings.EXACT),
    ]


def picture(results: list[ScenarioResult]) -> Figure:
    """Each scenario's scores: the ceiling at the top, the best policy under it, the simple rules below."""
    shown = [(result, standings.standings(result), standings.top(result)) for result in results]
    figure = Figure(figsize=(max(5.2, 1.6 + 0.5 * len(shown)), 5.2), layout="constrained")
    axes = figure.subplots()
    for place, (_, (best, *others), ceiling) in enumerate(shown):
        floor = next(row.estimate.value for row in (best, *others) if row.entry.name == "random")
        ends = (np.array([ceiling.estimate[1:], best.estimate[1:]]) - floor) / (ceiling.value - floor)
        axes.vlines(place, best.score or 0, 1, color=PALE, linewidth=12)
        axes.fill_between([place - 0.32, place + 0.32], *ends[0], color=RED, alpha=0.25, linewidth=0)
        style = {"exact optimum": "-", "upper bound": (0, (3, 1))}.get(ceiling.kind, (0, (1, 1)))
        axes.plot([place - 0.32, place + 0.32], [1, 1], color=RED, linestyle=style, label=ceiling.kind)
        for score in (row.score or 0 for row in others if row.entry.name in SIMPLE):
            mark, kind = ("o", "simple rule") if score >= LOWEST else ("v", "simple rule, further down")
            axes.plot(place, max(score, LOWEST), mark, color=GREY, markersize=4, alpha=0.8, label=kind)
        axes.vlines(place, *ends[1], color=BLUE, zorder=3)
        axes.plot(place, best.score or 0, "o", color=BLUE, label="best policy", zorder=3)
    axes.set_xticks(
        range(len(shown)), [label(result.name, 40) for result, *_ in shown], rotation=40, ha="right", size=8
    )
    axes.set(ylabel="score: 0 is random, 1 is the ceiling", xlim=(-0.6, len(shown) - 0.4))
    axes.spines[["top", "right"]].set_visible(False)
    handles = dict(sorted(zip(*axes.get_legend_handles_labels()[::-1], strict=True), key=lambda pair: pair[0]))
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--keep", action="store_true", help="score the agents that are there, without training")
    arguments = parser.parse_args()
    AGENTS.mkdir(parents=True, exist_ok=True)
    tasks = [partial(measure, id, arguments.keep) for id in {**SIZES, **STANDARD.episodes}]
    found = {result.name: result for _, result in run_all(tasks, arguments.workers)}
    results = [found[id] for id in STANDARD.episodes]
    headings = ["Scenario", "Best policy", "Its score", "Ceiling", "Room left", "The best possible"]
    publish("ruler.md", "bracket", table(headings, map(row, results)))
    picture(results).savefig(ROOT / "docs" / "figures" / "bracket.png", dpi=110)


if __name__ == "__main__":
    main()
