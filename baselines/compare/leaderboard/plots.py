"""The leaderboard's pictures."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from baselines.compare.captions import FLAG, title
from baselines.compare.results import ScenarioResult
from baselines.compare.standings import Standing, excess, shown_ceiling
from baselines.compare.text import printable
from baselines.families.catalogue import make_agent
from rmab_envs.core.env import Env
from rmab_envs.core.model import Model

BLUE, GREEN, GREY, RED, PALE = "#3b78b8", "#26965f", "#8a94a0", "#c8452f", "#dfe3e8"
_SHOWN = 50  # arms and time steps in the picture of an episode


def label(name: str, width: int = 26) -> str:
    """Text that Matplotlib does not read as mathematics, or hide from a legend."""
    name = printable(name)
    return textwrap.fill(name[:52], width).replace("$", r"\$").replace("_", " _", name.startswith("_"))


def returns(result: ScenarioResult, rows: Sequence[Standing], figure: Any = None) -> Figure:
    """Each agent's mean with its interval, a dot for each training seed, and the gap to the ceiling."""
    figure = figure or Figure(figsize=(5.2, 1.5 + 0.27 * len(rows)), layout="constrained")
    axes = figure.subplots()
    places = np.arange(len(rows))
    values, lows, highs = np.array([row.estimate for row in rows]).T
    if ceiling := shown_ceiling(result):
        axes.hlines(places, values, ceiling.value, color=PALE, linewidth=5, label="gap to ceiling")
        axes.axvspan(*ceiling.estimate[1:], color=RED, alpha=0.2, linewidth=0)
        axes.axvline(ceiling.value, color=RED, linewidth=1.2, label=ceiling.kind)
    axes.hlines(places, lows, highs, color=BLUE, linewidth=2, label="95% interval")
    axes.plot(values, places, "o", color=BLUE, markersize=4, label="mean return")
    seeds = [(mean, i) for i, row in enumerate(rows) if len(row.entry.runs) > 1 for mean in row.entry.sample.run_means]
    if seeds:
        axes.plot(*np.transpose(seeds), "o", color="k", markersize=2, label="a training seed")
    if any(row.warnings for row in rows):
        passed = any(excess(row.entry, result) for row in rows)
        axes.plot([], [], " ", label=f"{FLAG} {'above the ceiling' if passed else 'a warning'}: see the table")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    axes.set_yticks(places, [label(row.entry.name) + (f" {FLAG}" if row.warnings else "") for row in rows])
    figure.suptitle(textwrap.fill(title(result)[:200], 64).replace("$", r"\$"), fontsize=9)
    axes.set(xlabel="mean return", ylim=(len(rows) - 0.4, -0.6))
    axes.locator_params(axis="x", nbins=5)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def curves(result: ScenarioResult, regret: bool = False) -> Figure | None:
    """The learning curves, or those of online regret, if any agent has one: the mean and the range of the seeds."""
    by_arm_steps = regret or all(run.arm_steps for entry in result.entries for run in entry.runs if run.curve)
    learners: dict[str, list[Any]] = {}
    for entry in result.entries:
        for run in entry.runs:
            if line := run.regret if regret else run.curve:
                at, values = np.transpose(line)
                learners.setdefault(entry.name, []).append(
                    (run.arm_steps if by_arm_steps and not regret else at, values)
                )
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
    if not regret and (ceiling := shown_ceiling(result)):
        axes.axhline(ceiling.value, color=RED, linewidth=1, linestyle="--", label=ceiling.kind)
    axes.set(
        xlabel="arm-steps" if by_arm_steps else "training steps",
        ylabel="online regret" if regret else "validation return",
    )
    axes.locator_params(axis="x", nbins=5)
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def episode(model: Model, names: Sequence[str], seed: int) -> Figure:
    """One episode under each named baseline: which arms wait and which are served, and the return so far."""
    figure = Figure(figsize=(6.4, 5.4), layout="constrained")
    panels = figure.subplot_mosaic([list(names), ["return"] * len(names)], height_ratios=[2.4, 1])  # type: ignore
    tones = {"nothing to serve": "#f3f4f6", "waiting": "#b9c6d6", "served": GREEN}
    for name, colour in zip(names, (BLUE, GREY), strict=False):
        env = Env(model)
        agent = make_agent(name, model, seed=0)
        obs, _ = env.reset(seed=seed)
        columns = []
        done = False
        state = None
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
        panels[name].set(title=name, xlabel="time step", ylabel="arm" if name == names[0] else "")
        panels["return"].plot(np.cumsum(rewards), color=colour, label=name)
    panels["return"].set(xlabel="time step", ylabel="return so far")
    panels["return"].legend(frameon=False)
    panels["return"].spines[["top", "right"]].set_visible(False)
    handles = [Patch(facecolor=colour, edgecolor=GREY, label=state) for state, colour in tones.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
    return figure
