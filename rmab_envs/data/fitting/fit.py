"""Puts fitted prices, capacity and jobs together into one scenario, and says what it did."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rmab_envs import files
from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.data.fitting import grid
from rmab_envs.data.fitting import stages as cutting
from rmab_envs.data.fitting.calendar import Calendar, Paired
from rmab_envs.data.fitting.clock import Inputs
from rmab_envs.data.fitting.jobs import POWER_KW, SHORTFALL, Jobs, fit_jobs, shortfall, usual_power
from rmab_envs.data.fitting.replay import replays
from rmab_envs.data.records import DAY, HOUR, ChargingLog, Series
from rmab_envs.scenario_file import KWH_IN, Scenario
from rmab_envs.scenarios import EV_COST

_EV_STAGE_HOURS = 4  # of the built-in costs and budgets
_SHOWN_GAPS = 3
_CURRENCY = re.compile(r"[$€£¥円]|EUR|USD|GBP|CHF|DKK|NOK|SEK|PLN|CZK|AUD|CAD|NZD|JPY|CNY|INR|\bc(?:en)?t\b|\bp(?=/)")
_UNHEARD_OF = 1e-6  # the weight of a job that is there only so that the forecast has every state within its scales


@dataclass
class Fit:
    """The scenario, a summary for people, and each input beside what was fitted to it."""

    scenario: Scenario
    summary: list[str] = field(default_factory=list)
    prices: tuple[Series, grid.CostPath | grid.CostChain] | None = None
    capacity: tuple[Series, grid.Budget] | None = None
    log: tuple[ChargingLog, Jobs] | None = None
    train: Scenario | None = None  # with a test share: the replays of the earlier and of the later windows
    test: Scenario | None = None

    def save(self, path: files.PathLike) -> list[Path]:
        """Write the scenario, and beside it any replays. Return the paths."""
        scenarios = [self.scenario, *filter(None, (self.train, self.test))]
        paths = scenario_paths(path, len(scenarios) > 1)
        for each in paths:
            files.check_writable(each)
        for scenario, each in zip(scenarios, paths, strict=True):
            scenario.save(each)
        return paths


def scenario_paths(path: files.PathLike, split: bool) -> list[Path]:
    path = Path(path)
    return [path, *(path.with_name(f"{path.stem}.{side}{path.suffix}") for side in ("train", "test") if split)]


def _remarks(data: Series | ChargingLog) -> list[str]:
    return [f"  skipped {count:,} {reason}" for reason, count in data.skipped.items()] + [f"  {n}" for n in data.notes]


def _about(role: str, series: Series) -> list[str]:
    values, gaps = series.values, sorted(series.gaps, key=lambda gap: -gap.hours)
    lines = [
        f"{role}: {len(values):,} values of {series.source['column']!r} from {series.source['file']}, "
        f"one every {series.step_minutes:g} minutes, {series.n_missing:,} missing",
        f"  {series.local[0]} to {series.local[-1]}; "
        f"mean {values.mean():.6g}, from {values.min():.6g} to {values.max():.6g}",
    ]
    if gaps:
        longest = ", ".join(f"{gap.hours:g} h from {gap.start}" for gap in gaps[:_SHOWN_GAPS])
        lines.append(f"  {len(gaps):,} gaps, none filled in; the longest: {longest}")
    return lines + _remarks(series)


def _window(window: cutting.Window) -> dict[str, Any]:
    return {"start": str(window.start), "stages": len(window.means), "stage_hours": window.stage_hours}


def _whence(window: cutting.Window) -> str:
    return f"from {window.start}" if window.averaged == 1 else f"as the mean of {window.averaged:,} windows"


def _add_price_unit(fit: Fit, prices: Series, per: str | None) -> None:
    """What the prices are for and in, so that a comparison can show money."""
    column = str(prices.source["column"])
    named = [unit for unit in KWH_IN if unit.lower() in column.lower()]
    if per is not None:
        per = checks.choice("price_per", {unit.lower(): unit for unit in KWH_IN}.get(str(per).lower(), per), KWH_IN)
    elif len(named) == 1:
        per = named[0]
    else:
        per = "MWh" if np.median(np.abs(prices.values)) > 3 else "kWh"
        fit.summary.append(
            f"  took the prices to be for a {per}, by their size; price_per= (--price-per) overrides that"
        )
    currency = _CURRENCY.search(column)
    fit.scenario.source["prices"] |= {"per": per, "currency": currency[0] if currency else ""}


def _add_prices(fit: Fit, prices: Series, cost: grid.CostPath | grid.CostChain) -> None:
    fit.prices, window = (prices, cost), cost.window
    if isinstance(cost, grid.CostChain):
        fit.scenario.kwargs["cost"] = {**cost.cost, "levels": cost.levels.round(6)}
        shape = (
            f"a Markov chain of {len(cost.levels)} levels, from {cost.counts.sum():,} moves of {window.stage_hours:g} h"
        )
    else:
        fit.scenario.kwargs["cost"] = cost.cost.round(6)
        shape = f"a path of {len(window.means)} stages of {window.stage_hours:g} h {_whence(window)}"
    costs = window.means / cost.tariff
    fit.summary += [
        *_about("Prices", prices),
        f"  fitted {shape}",
        f"  cost = price / {cost.tariff:.6g} (the tariff): mean {np.nanmean(costs):.3g}, "
        f"from {np.nanmin(costs):.3g} to {np.nanmax(costs):.3g}",
    ]
    fit.scenario.source["prices"] = {**prices.source, **_window(window), "tariff": cost.tariff}


def _add_capacity(fit: Fit, series: Series, budget: grid.Budget, kind: str) -> None:
    fit.capacity, shares = (series, budget), budget.shares
    fit.scenario.kwargs["budget_share"] = shares.round(6)
    fit.summary += [
        *_about("Capacity", series),
        f"  fitted {len(shares)} stages {_whence(budget.window)}, as a {kind}: the budget is {shares.mean():.1%} "
        f"of the chargers, from {shares.min():.1%} to {shares.max():.1%}",
    ]
    fit.scenario.source["capacity"] = {**series.source, **_window(budget.window), "kind": kind}


def _add_log(fit: Fit, log: ChargingLog, jobs: Jobs, stage_hours: float, times: Array) -> None:
    """`times` are when the stages begin on the local clock, in seconds."""
    fit.log, longest = (log, jobs), max(row[0] for row in jobs.table)
    slots = round(times[0] % DAY / HOUR / stage_hours) + cutting.stages_apart(times - times[0], stage_hours)
    probs = np.take(jobs.arrival_prob, slots % len(jobs.arrival_prob)).round(6)
    fit.scenario.kwargs.update(n_arms=jobs.n_chargers, arrival_prob=probs, jobs=jobs.table)
    asked = jobs.expected_kwh(probs, stage_hours)
    fit.summary += [
        f"Charging log: {len(log.energy_kwh):,} sessions from {log.source['file']}, over {jobs.days:g} days; "
        f"mean {log.energy_kwh.mean():.4g} kWh, median stay {np.median(log.stay_hours):.3g} h",
        *_remarks(log),
        *([f"  left out {jobs.days_left_out:g} days in long gaps without a session"] if jobs.days_left_out else []),
        f"  fitted {jobs.n_chargers} chargers of {jobs.unit_kwh / stage_hours:g} kW and {len(jobs.table)} kinds of job",
        f"  {jobs.n_cut:,} stays were cut to the longest lead, {longest} stages; "
        f"{jobs.n_capped:,} sessions took more energy than their lead can deliver",
        f"  energy per day and charger: the jobs ask for {asked:.4g} kWh, the log has {jobs.log_kwh:.4g} "
        f"({asked / jobs.log_kwh - 1:+.1%})",
    ]
    if abs(asked / jobs.log_kwh - 1) > 0.1:
        causes = {
            "work is capped at the lead, so raise --power or --max-lead": jobs.n_capped > 0.05 * len(log.energy_kwh),
            "the chargers are all taken at some times of day, so raise --chargers": probs.max() >= 1,
            "the window is not a whole number of days": len(times) * stage_hours % 24 > 0,
            "an episode starts empty, and near its end only short stays are drawn": True,
        }
        fit.summary.append(f"  they differ because {'; '.join(cause for cause, holds in causes.items() if holds)}")
    fit.scenario.source["charging_log"] = {**log.source, "stage_hours": stage_hours, "unit_kwh": jobs.unit_kwh}


def _about_power(log: ChargingLog, given: float | None) -> list[str]:
    needed, lost = usual_power(log), shortfall(log, given or POWER_KW)
    if given is None and needed > POWER_KW:
        return [
            f"  chose {needed:g} kW from the log, as {POWER_KW:g} kW could not have delivered {lost:.0%} of its "
            "energy; power_kw= (--power) overrides that"
        ]
    advice = (
        f"  {given or 0:g} kW could not have delivered {lost:.0%} of the log's energy: it suggests --power {needed:g}"
    )
    return [advice] * (given is not None and given < needed and lost > SHORTFALL)


def fit_scenario(
    prices: Series | None = None,
    capacity: Series | None = None,
    log: ChargingLog | None = None,
    *,
    stage_hours: float | None = None,
    start: Any = None,
    stages: int | None = None,
    levels: int | None = None,
    tariff: float | None = None,
    mean_cost: float = grid.MEAN_COST,
    capacity_kind: str = "supply",
    capacity_start: Any = None,
    budget_share: float | None = None,
    power_kw: float | None = None,
    chargers: int | None = None,
    max_lead: int | None = None,
    test_share: float | None = None,
    price_per: str | None = None,
) -> Fit:
    """A scenario from any of a price series, a capacity series and a charging log.

    The cost is a path by stage, or with `levels` a Markov chain. A stage is an hour, or the series' step if that
    is longer. The first series sets the window, and the other inputs begin at the same time of day.
    Inputs that tell their offsets from UTC are joined by the instant, on the log's clock if it has one.
    `budget_share` is the mean budget. `price_per` is "kWh" or "MWh".

    With `test_share`, that share of the days is held out. The scenario is then the forecast for one window, a day by
    default, from the earlier days alone; and `train` and `test` replay the earlier and the later windows.
    """
    given = [series for series in (prices, capacity) if series is not None]
    if not given and log is None:
        raise ValueError(
            "there is nothing to fit: give prices (--prices), capacity (--capacity) or a log (--charging-log)"
        )
    if levels is not None and prices is None:
        raise ValueError("levels (--levels) needs prices (--prices)")
    needs = {
        "tariff (--tariff)": (tariff is not None, prices, "prices"),
        "mean_cost (--mean-cost)": (mean_cost != grid.MEAN_COST, None if tariff else prices, "prices and no tariff"),
        "capacity_kind (--capacity-kind)": (capacity_kind != "supply", capacity, "capacity"),
        "capacity_start (--capacity-start)": (capacity_start is not None, capacity, "capacity"),
        "start (--start)": (start is not None, given or test_share, "prices or capacity"),
        "price_per (--price-per)": (price_per is not None, log and prices, "prices and a charging log"),
        "power_kw (--power)": (power_kw is not None, log, "a charging log"),
        "max_lead (--max-lead)": (max_lead is not None, log, "a charging log"),
    }
    for name, (is_set, data, kind) in needs.items():
        if is_set and data is None:
            checks.warn(f"{name} has no effect: it needs {kind}")
    hours = max([1.0, *(series.step_minutes / 60 for series in given)]) if stage_hours is None else stage_hours
    hours = cutting.checked_hours(hours)
    continuing = levels is not None and capacity is None and log is None
    fit = Fit(Scenario("rmab/DeadlineSchedulingMarkov-v0" if continuing else "rmab/EVCharging-v0"))
    kwargs, window = fit.scenario.kwargs, None
    inputs = Inputs.of(prices, capacity, log)
    prices, capacity, log = inputs.prices, inputs.capacity, inputs.log
    fit.summary += inputs.remarks
    calendar, whole_log, by_window = None, log, {}
    if test_share is not None:
        if levels is not None or capacity_start is not None:
            raise ValueError(
                "test_share (--test-share) replays the series as they were, so it takes no --levels or --capacity-start"
            )
        calendar = Calendar.of(inputs, test_share, hours, start, stages)
        fit.summary.append("The forecast is fitted on the earlier part of each input alone.")
        log, stages = log and log.rows(log.arrivals.astype(float) < calendar.split), calendar.stages
    if prices is not None and calendar is not None:
        paired = Paired.of(prices, calendar)
        prices, tariff = paired.earlier, grid.usual_tariff(paired.means[~calendar.later], tariff, mean_cost)
        _add_prices(fit, prices, grid.CostPath(paired.window.means / tariff, tariff, paired.window))
        fit.summary.append(f"  {paired.remark}")
        by_window["cost"] = (paired.means / tariff).round(6)
        kwargs["cost_scale"] = max(1.0, np.abs(by_window["cost"][~calendar.later]).max())
    elif prices is not None and levels is not None:
        chosen = stages if continuing else None  # with other inputs, `stages` is the episode and not the sample
        _add_prices(fit, prices, grid.fit_cost_chain(prices, levels, hours, start, chosen, tariff, mean_cost))
    elif prices is not None:
        path = grid.fit_cost_path(prices, hours, start, stages, tariff, mean_cost)
        _add_prices(fit, prices, path)
        window, stages = path.window, len(path.cost)

    if prices is not None and log is not None:
        _add_price_unit(fit, prices, price_per)

    jobs = None if log is None else fit_jobs(log, power_kw, hours, chargers, max_lead)
    if budget_share is not None:
        kwargs["budget_share"] = checks.number("budget_share", budget_share, 0, 1)
    elif not continuing and (jobs or hours != _EV_STAGE_HOURS):
        kwargs["budget_share"] = round(jobs.busiest_share, 6) if jobs else grid.MEAN_SHARE
    if capacity is not None and calendar is not None:
        paired, share = Paired.of(capacity, calendar), kwargs.get("budget_share", grid.MEAN_SHARE)
        shares, z = grid.budget_shares(paired.means, paired.means[~calendar.later], capacity_kind, share)
        budget = grid.Budget(calendar.usual(shares), calendar.usual(z), paired.window)
        _add_capacity(fit, paired.earlier, budget, capacity_kind)
        fit.summary.append(f"  {paired.remark}")
        by_window["budget"] = shares
    elif capacity is not None:
        if prices is None or window is None:
            own = window = cutting.unbroken(capacity, hours, capacity_start or (None if prices else start), stages)
        else:
            own = cutting.alongside(
                capacity, window, capacity_start, prices.utc is not None and capacity.utc is not None
            )
        share = kwargs.get("budget_share", grid.MEAN_SHARE)
        budget = grid.Budget(*grid.budget_shares(own.means, own.means, capacity_kind, share), own)
        _add_capacity(fit, capacity, budget, capacity_kind)
        stages = len(budget.shares)
    stages = cutting.default_stages(hours) if stages is None else checks.integer("stages", stages, 1, 10**8)
    first = 0 if calendar is None else calendar.split % DAY
    times = first + np.arange(stages) * hours * HOUR if window is None else window.times.astype(float)
    if log is not None and jobs is not None:
        _add_log(fit, log, jobs, hours, times)
        fit.summary += _about_power(log, power_kw)
        if calendar is not None:
            longest, most, _ = np.max(jobs.table, axis=0).astype(int)
            kwargs["jobs"] = [*jobs.table, *([longest, work, _UNHEARD_OF] for work in range(most + 1))]
    elif chargers is not None:
        kwargs["n_arms"] = chargers
    if prices is None:  # the built-in prices, at this length of a stage
        into_first_day = (times - times[0] // DAY * DAY).round()
        kwargs["cost"] = np.take(EV_COST, (into_first_day // (_EV_STAGE_HOURS * HOUR)).astype(int), mode="wrap")
    kwargs.update(checks.plain(kwargs))
    model = fit.scenario.model()
    budget_text = f"a mean budget of {model.budget[:-1].mean():.3g}"
    fit.summary.append(
        f"Scenario: {fit.scenario.env} with {model.n_arms} chargers, {model.horizon} stages and {budget_text}"
    )
    if calendar is not None:
        if "budget" in by_window:
            by_window["budget"] = np.floor(by_window["budget"] * model.n_arms + 0.5).astype(int)
        fit.train, fit.test = replays(fit.scenario, calendar, by_window, whole_log, jobs, fit.summary)
    return fit
