"""Puts fitted prices, capacity and jobs together into one scenario, and says what it did."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from rmab_envs import files
from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.data.fitting import grid, summary
from rmab_envs.data.fitting import stages as cutting
from rmab_envs.data.fitting.calendar import Calendar, WindowedSeries
from rmab_envs.data.fitting.clock import Inputs
from rmab_envs.data.fitting.jobs import Jobs, fit_jobs
from rmab_envs.data.fitting.replay import replays
from rmab_envs.data.records import DAY, HOUR, ChargingLog, Series, quantity
from rmab_envs.scenario_file import KWH_IN, Scenario
from rmab_envs.scenarios import EV_COST

_EV_STEP_HOURS = 4  # of the built-in costs and budgets
_MOST_PER_KWH = 3  # a usual price above this is taken to be for a MWh
_CURRENCY = re.compile(r"[$€£¥円]|EUR|USD|GBP|CHF|DKK|NOK|SEK|PLN|CZK|AUD|CAD|NZD|JPY|CNY|INR|\bc(?:en)?t\b|\bp(?=/)")
# A replayed job may have a lead and a work that no earlier job had together. Jobs of this weight add those states to
# the forecast, so that the planners have values for them.
_TOKEN_WEIGHT = 1e-6


@dataclass
class Fit:
    """What `fit_scenario` returns.

    Args:
        scenario: The fitted scenario. With a test share, it is the forecast from the earlier days alone.
        summary: Lines for people, which say what was read, guessed and fitted. `rmab fit` prints them.
        prices: The price series and the cost that was fitted to it, if prices were given.
        capacity: The capacity series and the budget that was fitted to it, if one was given.
        log: The charging log and the jobs that were fitted to it, if one was given.
        train: With a test share, the scenario that replays the earlier windows.
        test: With a test share, the scenario that replays the later, held-out windows.
    """

    scenario: Scenario
    summary: list[str] = field(default_factory=list)
    prices: tuple[Series, grid.CostPath | grid.CostChain] | None = None
    capacity: tuple[Series, grid.Budget] | None = None
    log: tuple[ChargingLog, Jobs] | None = None
    train: Scenario | None = None
    test: Scenario | None = None

    def save(self, path: files.PathLike) -> list[Path]:
        """Write the scenario file, and beside it any replays.

        Args:
            path: The file, such as `site.json`. The replays are then `site.train.json` and `site.test.json`.

        Returns:
            The paths that were written.
        """
        scenarios = [self.scenario, *filter(None, (self.train, self.test))]
        paths = scenario_paths(path, len(scenarios) > 1)
        for each in paths:
            files.check_writable(each)
        for scenario, each in zip(scenarios, paths, strict=True):
            scenario.save(each)
        return paths


def scenario_paths(path: files.PathLike, split: bool) -> list[Path]:
    """The files that `Fit.save` writes: `path`, and the two replays if the days were `split`."""
    path = Path(path)
    return [path, *(path.with_name(f"{path.stem}.{side}{path.suffix}") for side in ("train", "test") if split)]


def _window(window: cutting.Window) -> dict[str, Any]:
    return {"start": str(window.start), "stages": len(window.means), "stage_hours": window.stage_hours}


def _add_price_unit(fit: Fit, prices: Series, per: str | None) -> None:
    """What the prices are for and in, so that a comparison can show money."""
    column = str(prices.source["column"])
    named = [unit for unit in KWH_IN if unit.lower() in column.lower()]
    if per is not None:
        per = checks.choice("price_per", {unit.lower(): unit for unit in KWH_IN}.get(str(per).lower(), per), KWH_IN)
    elif len(named) == 1:
        per = named[0]
    else:
        per = "MWh" if np.median(np.abs(prices.values)) > _MOST_PER_KWH else "kWh"
        fit.summary.append(
            f"  took the prices to be for a {per}, by their size; price_per= (--price-per) overrides that"
        )
    currency = _CURRENCY.search(column)
    fit.scenario.source["prices"] |= {"per": per, "currency": currency[0] if currency else ""}


def _add_prices(fit: Fit, prices: Series, cost: grid.CostPath | grid.CostChain) -> None:
    fit.prices = (prices, cost)
    window = cost.window
    if isinstance(cost, grid.CostChain):
        fit.scenario.kwargs["cost"] = {**cost.cost, "levels": cost.levels.round(6)}
        shape = f"a Markov chain of {quantity(len(cost.levels), 'level')}"
        shape += f", from {cost.counts.sum():,} moves of {window.stage_hours:g} h"
    else:
        fit.scenario.kwargs["cost"] = cost.cost.round(6)
        shape = f"a path of {summary.of_window(window)}"
    costs = window.means / cost.tariff
    fit.summary += [
        *summary.of_series("Prices", prices),
        f"  fitted {shape}",
        f"  cost = price / {cost.tariff:.6g} (the tariff): mean {np.nanmean(costs):.3g}, "
        f"from {np.nanmin(costs):.3g} to {np.nanmax(costs):.3g}",
    ]
    fit.scenario.source["prices"] = {**prices.source, **_window(window), "tariff": cost.tariff}


def _add_capacity(fit: Fit, series: Series, budget: grid.Budget, kind: str) -> None:
    fit.capacity = (series, budget)
    shares = budget.shares
    fit.scenario.kwargs["budget_share"] = shares.round(6)
    fit.summary += [
        *summary.of_series("Capacity", series),
        f"  fitted {summary.of_window(budget.window)}, as a {kind}: the budget is {shares.mean():.1%} "
        f"of the chargers, from {shares.min():.1%} to {shares.max():.1%}",
    ]
    fit.scenario.source["capacity"] = {**series.source, **_window(budget.window), "kind": kind}


def _add_log(fit: Fit, log: ChargingLog, jobs: Jobs, stage_hours: float, times: Array) -> None:
    """`times` are when the steps begin on the local clock, in seconds."""
    fit.log = (log, jobs)
    steps_of_day = round(times[0] % DAY / HOUR / stage_hours) + cutting.stages_apart(times - times[0], stage_hours)
    probs = np.take(jobs.arrival_prob, steps_of_day % len(jobs.arrival_prob)).round(6)
    fit.scenario.kwargs.update(n_arms=jobs.n_chargers, arrival_prob=probs, jobs=jobs.table)
    fit.summary += summary.of_log(log, jobs, stage_hours, probs)
    fit.scenario.source["charging_log"] = {**log.source, "stage_hours": stage_hours, "unit_kwh": jobs.unit_kwh}


def fit_scenario(
    prices: Series | None = None,
    capacity: Series | None = None,
    log: ChargingLog | None = None,
    *,
    stage_hours: float | None = None,
    start: cutting.LocalTime | None = None,
    stages: int | None = None,
    levels: int | None = None,
    tariff: float | None = None,
    mean_cost: float = grid.MEAN_COST,
    capacity_kind: grid.CapacityKind = "supply",
    capacity_start: cutting.LocalTime | None = None,
    budget_share: float | None = None,
    power_kw: float | None = None,
    chargers: int | None = None,
    max_lead: int | None = None,
    test_share: float | None = None,
    price_per: Literal["kWh", "MWh"] | None = None,
) -> Fit:
    """Fit a deadline scenario to prices, grid capacity and a charging log, or to any of them.

    What you leave out comes from `EVCharging-v0`. The first series sets the window, which is the stretch of time that
    an episode covers, and the other inputs begin at the same time of day. Inputs that give their offsets from UTC are
    joined at the same instants, on the log's clock if it has one.

    With `test_share`, the days are cut into windows to replay. These rules apply, and the summary counts their cases:

    - A session that crosses the edge of a window keeps the larger part of its stay. One that overlaps with another on
      its charger moves to a free charger, or is left out if there is none.
    - Work is rounded so that its running sum follows that of the energy.
    - A day of 23 or 25 hours still has a window of 24, so that each step has the price of its own moment. That window
      shares an hour with its neighbour, or leaves out the day's first or last hour.
    - A series that does not cover the log's dates is split by the same share. Each window then takes the values of a
      day with the same weekday, from its own side of the split.
    - The forecast's cost is the mean of the earlier windows. The tariff, the power, the chargers, the observation's
      scales, the default budget and the hour at which windows begin also come from the earlier days alone.
    - A later job that is larger than any before is cut down to those scales. A later cost beyond them is clipped in the
      observation, but paid in full.

    Args:
        prices: Electricity prices, which become the cost.
        capacity: A series of supply, surplus or load, which the budget follows.
        log: Charging sessions, which become the arrivals and the jobs.
        stage_hours: The length of a time step. By default it is an hour, or the series' own step if that is longer.
        start: The local time of the first step, such as `"2019-02-04"`. By default it is the first midnight from which
            the series has no gap. With `test_share` and a log, windows begin at the hour that the fewest stays cross.
        stages: The steps of an episode. By default, four days' worth, or one day's with `test_share`.
        levels: Makes the cost a Markov chain with this many levels, and not a known path. With prices alone, the
            scenario is then a continuing task, and `stages` is how many steps of the prices are used.
        tariff: What a unit of service earns, in the prices' unit. The cost is the price divided by this.
        mean_cost: Without `tariff`, the tariff is chosen to give this mean cost.
        capacity_kind: What `capacity` measures. A high `"load"` lowers the budget, and the other two raise it.
        capacity_start: The local time in `capacity` of the first step, if it differs from that of the prices.
        budget_share: The mean budget, as a share of the chargers. With a log, the default is 20% above the mean load of
            the busiest step of the day.
        power_kw: The power of a charger, as in `fit_jobs`.
        chargers: The number of chargers, as in `fit_jobs`.
        max_lead: The longest stay in steps, as in `fit_jobs`.
        test_share: The share of the days, at their end, to hold out.
        price_per: The energy that a price is for, so that results can show money. By default it is the unit in the
            column's name, or else a MWh if the median size of the prices is above 3.

    Returns:
        The scenario with a summary, and with `test_share` the two replays.

    Raises:
        ValueError: If there is no input, or if the data do not cover the steps or the windows that are asked for.

    Example:
        >>> fit = fit_scenario(read_series("prices.csv"), log=read_charging_log("sessions.csv"))
        >>> env = fit.scenario.make()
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
    kwargs = fit.scenario.kwargs
    window = None
    inputs = Inputs.of(prices, capacity, log)
    prices, capacity, log = inputs.prices, inputs.capacity, inputs.log
    fit.summary += inputs.remarks
    calendar = None
    whole_log = log
    by_window = {}  # each replayed window's own costs and budgets
    if test_share is not None:
        if levels is not None or capacity_start is not None:
            raise ValueError(
                "test_share (--test-share) replays the series as they were, so it takes no --levels or --capacity-start"
            )
        calendar = Calendar.of(inputs, test_share, hours, start, stages)
        fit.summary.append("The forecast is fitted on the earlier part of each input alone.")
        log = log and log.rows(log.arrivals.astype(float) < calendar.split)
        stages = calendar.stages
    if prices is not None and calendar is not None:
        windowed = WindowedSeries.of(prices, calendar)
        prices = windowed.earlier
        tariff = grid.usual_tariff(windowed.means[~calendar.later], tariff, mean_cost)
        _add_prices(fit, prices, grid.CostPath(windowed.window.means / tariff, tariff, windowed.window))
        fit.summary.append(f"  {windowed.remark}")
        fit.summary += inputs.clock_warning("prices", windowed.used)
        by_window["cost"] = (windowed.means / tariff).round(6)
        kwargs["cost_scale"] = max(1.0, np.abs(by_window["cost"][~calendar.later]).max())
    elif prices is not None and levels is not None:
        chosen = stages if continuing else None  # with other inputs, `stages` is the episode and not the sample
        chain = grid.fit_cost_chain(prices, levels, hours, start, chosen, tariff, mean_cost)
        _add_prices(fit, prices, chain)  # a chain has no times of day, so it needs no warning about the clock
    elif prices is not None:
        path = grid.fit_cost_path(prices, hours, start, stages, tariff, mean_cost)
        _add_prices(fit, prices, path)
        fit.summary += inputs.clock_warning("prices", path.window.times)
        window = path.window
        stages = len(path.cost)

    if prices is not None and log is not None:
        _add_price_unit(fit, prices, price_per)

    jobs = None if log is None else fit_jobs(log, power_kw, hours, chargers, max_lead)
    if budget_share is not None:
        kwargs["budget_share"] = checks.number("budget_share", budget_share, 0, 1)
    elif not continuing and (jobs or hours != _EV_STEP_HOURS):
        kwargs["budget_share"] = round(jobs.busiest_share, 6) if jobs else grid.MEAN_SHARE
    if capacity is not None and calendar is not None:
        windowed = WindowedSeries.of(capacity, calendar)
        share = kwargs.get("budget_share", grid.MEAN_SHARE)
        shares, z = grid.budget_shares(windowed.means, windowed.means[~calendar.later], capacity_kind, share)
        budget = grid.Budget(calendar.usual(shares), calendar.usual(z), windowed.window)
        _add_capacity(fit, windowed.earlier, budget, capacity_kind)
        fit.summary.append(f"  {windowed.remark}")
        fit.summary += inputs.clock_warning("capacity", windowed.used)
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
        fit.summary += inputs.clock_warning("capacity", own.times)
        stages = len(budget.shares)
    stages = cutting.default_stages(hours) if stages is None else checks.integer("stages", stages, 1, 10**8)
    first = 0 if calendar is None else calendar.split % DAY
    times = first + np.arange(stages) * hours * HOUR if window is None else window.times.astype(float)
    if log is not None and jobs is not None:
        _add_log(fit, log, jobs, hours, times)
        fit.summary += summary.of_power(log, power_kw)
        fit.summary += inputs.clock_warning("log", (whole_log or log).arrivals)
        if calendar is not None:
            longest, most, _ = np.max(jobs.table, axis=0).astype(int)
            kwargs["jobs"] = [*jobs.table, *([longest, work, _TOKEN_WEIGHT] for work in range(most + 1))]
    elif chargers is not None:
        kwargs["n_arms"] = chargers
    if prices is None:  # the built-in prices, at this length of a step
        into_first_day = (times - times[0] // DAY * DAY).round()
        kwargs["cost"] = np.take(EV_COST, (into_first_day // (_EV_STEP_HOURS * HOUR)).astype(int), mode="wrap")
    kwargs.update(checks.plain(kwargs))
    model = fit.scenario.model()
    sizes = f"{quantity(model.n_arms, 'charger')}, {quantity(model.horizon, 'step')}"
    fit.summary.append(f"Scenario: {fit.scenario.env} with {sizes} and a mean budget of {model.budget[:-1].mean():.3g}")
    if calendar is not None:
        if "budget" in by_window:
            by_window["budget"] = np.floor(by_window["budget"] * model.n_arms + 0.5).astype(int)
        fit.train, fit.test = replays(fit.scenario, calendar, by_window, whole_log, jobs, fit.summary)
    return fit
