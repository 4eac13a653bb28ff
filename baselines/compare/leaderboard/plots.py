"""The leaderboard's picture of one episode."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from baselines.compare.plots import BLUE, GREEN, GREY
from baselines.families.catalogue import make_agent
from rmab_envs import moved
from rmab_envs.core.env import Env
from rmab_envs.core.model import Model

__getattr__ = moved.attributes(__name__, {"baselines.compare.plots": "PALE RED curves label returns"})

_SHOWN = 50  # arms and time steps in the picture of an episode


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
