"""The picture of a comparison: the ranking and, for a replay, one window's load under each agent."""

from collections.abc import Iterable
from typing import Any

import gymnasium
import numpy as np
from matplotlib.figure import Figure, SubFigure

from baselines.compare import plots
from baselines.compare.agent_specs import AgentSpec
from baselines.compare.results import ScenarioResult
from baselines.compare.standings import standings
from baselines.evaluation.play import evaluate
from baselines.families.replay import optimum
from rmab_envs.core.types import Array
from rmab_envs.scenario_file import Scenario


class _LoadRecorder(gymnasium.Wrapper):
    """Keeps the units of work that are served in each time step."""

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self.load: list[float] = []

    def step(self, action: Any) -> Any:
        outcome = self.env.step(action)
        self.load.append(outcome[4]["served"])
        return outcome


class Picture:
    """Draws a comparison. For a replay, it also records each agent in the played window that asks for most energy."""

    def __init__(self, scenario: Scenario, seed: int, episodes: int | None) -> None:
        self.scenario = scenario
        self.loads: dict[str, Array] = {}
        self.model: Any = scenario.model()
        count = self.model.replayed
        self.seed = max(range(seed, seed + min(count, episodes or count)), key=self._work_asked, default=seed)

    def _work_asked(self, seed: int) -> int:
        jobs = self.model.windows[self.model.window_of(seed)].jobs
        return 0 if jobs is None else jobs[:, 3].sum()

    def record(self, specs: Iterable[AgentSpec], env: gymnasium.Env) -> None:
        """For a replay, play that window once more with the first training seed of each agent."""
        for spec in specs:
            if self.model.replayed and spec.name not in self.loads:
                recorder = _LoadRecorder(env)
                with spec.importing():
                    evaluate(spec.build(env), recorder, 1, self.seed)
                self.loads[spec.name] = np.array(recorder.load)

    def _draw_window(self, figure: SubFigure, names: list[str]) -> None:
        """Draw the window's prices, and below them the load under each of the named agents."""
        model = self.model
        place = model.window_of(self.seed)
        window = model.windows[place]
        units = self.scenario.units or {}
        about = self.scenario.source.get("replay", {})
        hours = about.get("stage_hours", 1)
        kw = units.get("kwh", 0) / about.get("stage_hours", np.inf)  # of one unit of work; 0 if that is not known
        edges = about.get("start_hour", 0) + hours * np.arange(model.horizon + 1)
        best = None if window.jobs is None or model.markov else optimum(model, place).load * (kw or 1)
        prices, *panels = figure.subplots(1 + len(names), sharex=True)
        fitted = self.scenario.source.get("prices", {})
        unit = f"{fitted.get('currency') or 'price'}\nper {fitted['per']}" if "money" in units else "cost"
        if not model.markov:
            prices.stairs(
                window.cost[:, 0] * (fitted["tariff"] if "money" in units else 1), edges, baseline=None, color="k"
            )
        prices.set(title=plots.label(window.name, 52), ylabel=unit.replace("$", r"\$"))
        for axes, name in zip(panels, names, strict=True):
            axes.stairs(self.loads[name] * (kw or 1), edges, fill=True, color=plots.BLUE, alpha=0.6, label="agent")
            if best is not None:
                axes.stairs(best, edges, color=plots.GREEN, linewidth=1.4, label="optimum in hindsight")
            axes.stairs(
                window.budget[:-1] * (kw or 1), edges, baseline=None, color=plots.RED, linestyle="--", label="limit"
            )
            axes.set_title(plots.label(name, 52), loc="left", fontsize=9, pad=2)
            axes.set_ylabel("kW" if kw else "served")
        panels[-1].set_xlabel("hours from the day's midnight" if about else "time step")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
        for axes in (prices, *panels):
            axes.spines[["top", "right"]].set_visible(False)

    def figure(self, result: ScenarioResult) -> Figure:
        rows = standings(result)
        if not self.loads:
            return plots.returns(result, rows)
        heights = [1.5 + 0.27 * len(rows), 2.2 + 1.05 * len(rows)]
        figure = Figure(figsize=(6.4, sum(heights)), layout="constrained")
        ranking, window = figure.subfigures(2, height_ratios=heights, squeeze=False).ravel()
        plots.returns(result, rows, ranking)
        self._draw_window(window, [row.entry.name for row in rows])
        return figure
