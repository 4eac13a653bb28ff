"""Draws the bracket of each id for docs/ruler.md, from the stored results of the standard board.

    python benchmarks/bracket.py
    python benchmarks/bracket.py --train [--workers N]

With --train it trains the `crowd` agents that narrow the brackets instead. They go to benchmarks/work/agents, where
boards.py finds them. So train them first, then play the boards, and then draw the figure.
"""

import argparse
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from publish import AGENTS, ROOT

from baselines.compare import standings
from baselines.compare.leaderboard.protocol import STANDARD
from baselines.compare.plots import BLUE, GREY, PALE, RED, label
from baselines.compare.results import ScenarioResult, load_results
from baselines.compare.workers import run_all
from baselines.families.catalogue import SIMPLE
from baselines.learning import train
from rmab_envs.scenario_file import load_scenario

LOWEST = -0.25  # of the scores in the picture
CROWD_STEPS = {  # of training, on the ids where the baselines leave a gap to the ceiling
    "DeadlineSchedulingVolatile-v0": 4_000_000,
    "DeadlineSchedulingMarkov-v0": 4_000_000,
    "DeadlineScheduling-v0": 3_000_000,
    "EVChargingLight-v0": 1_000_000,
    "CapacityServerLarge-v0": 1_000_000,
}


def train_crowd(id: str) -> str:
    train(load_scenario(id).model(), "crowd", AGENTS / f"{id}.crowd.0.zip", CROWD_STEPS[id], luck=True)
    return id


def picture(results: list[ScenarioResult]) -> Figure:
    """Each scenario's scores: the ceiling at the top, the best policy under it, the simple rules below."""
    shown = [(result, standings.standings(result), standings.shown_ceiling(result)) for result in results]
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
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--train", action="store_true", help="train the crowd agents, and draw nothing")
    parser.add_argument("--workers", type=int, default=1, help="processes that train")
    arguments = parser.parse_args()
    if arguments.train:
        AGENTS.mkdir(parents=True, exist_ok=True)
        for _, id in run_all([partial(train_crowd, id) for id in CROWD_STEPS], arguments.workers):
            print(f"trained crowd on {id}", flush=True)
        return
    board = load_results(ROOT / "benchmarks" / "leaderboard" / STANDARD.name)
    picture(list(board.scenarios)).savefig(ROOT / "docs" / "figures" / "bracket.png", dpi=110)


if __name__ == "__main__":
    main()
