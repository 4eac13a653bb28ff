"""Draws each input of a fit beside what was fitted to it."""

import io
from pathlib import Path

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rmab_envs import files
from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.data.fitting import grid
from rmab_envs.data.fitting.fit import Fit
from rmab_envs.data.fitting.jobs import Jobs
from rmab_envs.data.fitting.stages import Window
from rmab_envs.data.records import ChargingLog, Series

FORMATS = ("png", "svg", "pdf")
_DATA, _FIT = "#8a94a0", "#3b78b8"


def _series(axes: Axes, series: Series, window: Window, fitted: Array) -> None:
    breaks = np.flatnonzero(np.diff(series.elapsed) > series.seconds[:-1]) + 1
    times, values = (np.insert(series.local, breaks, series.local[breaks]), np.insert(series.values, breaks, np.nan))
    axes.plot(times, values, color=_DATA, linewidth=0.7, label="data")
    axes.step(window.times, fitted, where="post", color=_FIT, linewidth=1.1, label="fitted steps")
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.set_title(f"{series.source['file']}: {series.source['column']}"[:70], parse_math=False, fontsize=10)
    axes.legend(frameon=False)


def _prices(left: Axes, right: Axes, series: Series, cost: grid.CostPath | grid.CostChain) -> None:
    if isinstance(cost, grid.CostPath):
        _series(left, series, cost.window, cost.window.means)
        right.stairs(cost.cost, baseline=None, color=_FIT)
        right.set(title="cost", xlabel="step")
        return
    _series(left, series, cost.window, np.append(cost.levels * cost.tariff, np.nan)[cost.level_of])
    right.figure.colorbar(right.imshow(cost.transitions, cmap="Blues", vmin=0, vmax=1, origin="lower"), ax=right)
    right.set(title="transitions", xlabel="next level", ylabel="level")


def _log(left: Axes, right: Axes, log: ChargingLog, jobs: Jobs) -> None:
    edges = np.linspace(0, 24, len(jobs.arrivals) + 1)
    left.stairs(jobs.arrivals / jobs.n_chargers, edges, fill=True, color=_DATA, label="sessions per charger")
    left.stairs(jobs.arrival_prob, edges, color=_FIT, label="fitted chance for a free charger")
    left.set(title="arrivals", xlabel="hour of the day")
    left.legend(frameon=False)
    lead, work, weight = np.array(jobs.table).T
    every = max(1, len(log.stay_hours) // 5000)
    right.plot(log.stay_hours[::every], log.energy_kwh[::every], ".", color=_DATA, markersize=2, zorder=0)
    right.scatter(
        lead * edges[1], work * jobs.unit_kwh, 120 * weight / weight.max(), color=_FIT, alpha=0.7, linewidths=0
    )
    right.set(title="sessions, and fitted jobs by weight", xlabel="stay (h)", ylabel="energy (kWh)")
    right.set_xlim(0, 1.5 * lead.max() * edges[1])


def image_format(path: files.PathLike) -> str:
    return checks.choice("picture format", Path(path).suffix.lower().removeprefix(".") or "png", FORMATS)


def plot_fit(fit: Fit, path: files.PathLike) -> None:
    """Write a picture with a row for each input."""
    count = sum(part is not None for part in (fit.prices, fit.capacity, fit.log))
    figure = Figure(figsize=(11, 3.1 * count), layout="constrained")
    rows = iter(figure.subplots(count, 2, squeeze=False, width_ratios=[3, 2]))
    if fit.prices:
        _prices(*next(rows), *fit.prices)  # type: ignore[call-arg]
    if fit.capacity:
        (left, right), (series, budget) = next(rows), fit.capacity
        _series(left, series, budget.window, budget.window.means)
        right.stairs(budget.shares, baseline=None, color=_FIT)
        right.set(title="budget share", xlabel="step")
    if fit.log:
        _log(*next(rows), *fit.log)  # type: ignore[call-arg]
    save_figure(figure, path)


def save_figure(figure: Figure, path: files.PathLike) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=image_format(path), dpi=110)
    files.write_atomically(path, buffer.getvalue())
