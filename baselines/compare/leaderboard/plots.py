"""The leaderboard's pictures."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from baselines.compare.results import ScenarioResult
from baselines.compare.standings import ABOVE, FLAG, Standing, title, top
from baselines.compare.text import printable
from baselines.families.catalogue import make_agent
from rmab_envs.core.env import Env
from rmab_envs.core.model import Model

BLUE, GREEN, GREY, RED, PALE = "#3b78b8", "#26965f", "#8a94a0", "#c8452f", "#dfe3e8"
_SHOWN = 50  # arms and slots in the picture of an episode


def label(name: str, width: int = 26) -> str:
    """Text that Matplotlib does not read as mathematics, or hide from a legend."""
    name = printable(name)
    return textwrap.fill(name[:52], width).replace("$", r"\$").replace("_", " _", name.startswith("_"))


def returns(result: ScenarioResult, rows: Sequence[Standing], figure: Any = None) -> Figure:
    """Each agent's mean with its interval, a dot for each training seed, and the room left under the ceiling."""
    figure = figure or Figure(figsize=(5.2, 1.3 + 0.27 * len(rows)), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(rows))
    values, lows, highs = np.array([row.estimate for row in rows]).T
    if ceiling := top(result):
        axes.hlines(places, values, ceiling.value, color=PALE, linewidth=5)
        axes.axvspan(*ceiling.estimate[1:], color=RED, alpha=0.2, linewidth=0)
        axes.axvline(ceiling.value, color=RED, linewidth=1.2, label=ceiling.kind)
    axes.hlines(places, lows, highs, color=BLUE, linewidth=2)
    axes.plot(values, places, "o", color=BLUE, markersize=4)
    seeds = [(mean, i) for i, row in enumerate(rows) if len(row.entry.runs) > 1 for mean in row.entry.sample.run_means]
    if seeds:
        axes.plot(*np.transpose(seeds), "o", color="k", markersize=2, label="a training seed")
    if any(row.warnings for row in rows):
        passed = any(ABOVE in row.warnings for row in rows)
        axes.plot([], [], " ", label=f"{FLAG} {'above the ceiling' if passed else 'a warning'}: see the table")
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    axes.set_yticks(places, [label(row.entry.name) + (f" {FLAG}" if row.warnings else "") for row in rows])
    figure.suptitle(textwrap.fill(title(result)[:200], 64).replace("$", r"\$"), fontsize=9)
    axes.set(xlabel="mean return", ylim=(len(rows) - 0.4, -0.6))
    axes.locator_params(axis="x", nbins=5)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def curves(result: ScenarioResult, regret: bool = False) -> Figure | None:
    """The learning curves, or those of online regret, if any agent has one: the mean and the range of the seeds."""
    counted = regret or all(run.arm_steps for entry in result.entries for run in entry.runs if run.curve)
    learners: dict[str, list[Any]] = {}
    for entry in result.entries:
        for run in entry.runs:
            if line := run.regret if regret else run.curve:
                at, values = np.transpose(line)
                learners.setdefault(entry.name, []).append((run.arm_steps if counted and not regret else at, values))
    if not learners:
        return None
    figure = Figure(figsize=(5.2, 3), layout="constrained")
    axes = figure.subplots()
    for i, (name, runs) in enumerate(learners.items()):
        steps = np.unique(np.concatenate([at for at, _ in runs]))
        values = np.array([np.interp(steps, at, value, left=np.nan, right=np.nan) for at, value in runs])
        low, middle, high = (figure_of(values, axis=0) for figure_of in (np.nanmin, np.nanmean, np.nanmax))
        axes.fill_between(steps, low, high, color=f"C{i}", alpha=0.2, linewidth=0)
        axes.plot(steps, middle, color=f"C{i}", linewidth=1.2, label=label(name))
    if not regret and (ceiling := top(result)):
        axes.axhline(ceiling.value, color=RED, linewidth=1, linestyle="--", label=ceiling.kind)
    axes.set(
        xlabel="arm-steps" if counted else "training steps", ylabel="online regret" if regret else "validation return"
    )
    axes.locator_params(axis="x", nbins=5)
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def episode(model: Model, names: Sequence[str], seed: int) -> Figure:
    """One episode under each named baseline: which arms wait and which are served, and the score so far."""
    figure = Figure(figsize=(6.4, 5.4), layout="constrained")
    panels = figure.subplot_mosaic([list(names), ["score"] * len(names)], height_ratios=[2.4, 1])  # type: ignore
    tones = {"nothing to serve": "#f3f4f6", "waiting": "#b9c6d6", "served": GREEN}
    for name, colour in zip(names, (BLUE, GREY), strict=False):
        env, agent = Env(model), make_agent(name, model, seed=0)
        obs, _ = env.reset(seed=seed)
        columns, done, state = [], False, None
        rewards: list[float] = []
        while not done and len(rewards) < _SHOWN:
            ready = model.ready(obs[None])[0]
            action, state = agent.predict(obs, state)
            obs, reward, terminated, truncated, _ = env.step(action)
            columns.append((ready + env.last_served.astype(int))[:_SHOWN])
            rewards.append(reward * model.discount ** len(rewards))
            done = terminated or truncated
        colours = ListedColormap(list(tones.values()))
        panels[name].imshow(np.transpose(columns), cmap=colours, vmin=0, vmax=2, aspect="auto", interpolation="none")
        panels[name].set(title=name, xlabel="slot", ylabel="arm" if name == names[0] else "")
        panels["score"].plot(np.cumsum(rewards), color=colour, label=name)
    panels["score"].set(xlabel="slot", ylabel="score so far")
    panels["score"].legend(frameon=False)
    panels["score"].spines[["top", "right"]].set_visible(False)
    handles = [Patch(facecolor=colour, edgecolor=GREY, label=state) for state, colour in tones.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
    return figure
