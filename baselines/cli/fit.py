"""`rmab fit`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from baselines.cli import options, output, parsing
from baselines.compare.text import printable

_PRICES, _CAPACITY, _LOG, _WINDOW, _FILES = "Prices", "Capacity", "Charging log", "Time steps", "Ambiguous files"


class Command(parsing.Command):
    def parse_args(self, context: Any, args: list[str]) -> list[str]:
        """`--prices a b`, as a shell makes of `--prices *.csv`, is `--prices a --prices b`."""
        spread: list[str] = []
        for word in args:
            follows_file = len(spread) > 1 and spread[-2] in ("--prices", "--capacity", "--charging-log")
            spread += [spread[-2], word] if follows_file and not word.startswith("-") else [word]
        return super().parse_args(context, spread)


def _option(text: str, panel: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar)


def _series(
    path: list[Path] | None,
    prefix: str,
    column: str | None,
    time: list[str] | None,
    where: list[str] | None,
    **more: Any,
) -> Any:
    """A series, with errors that name the flags of this file."""
    from rmab_envs.data import read_series

    if path is None:
        return None
    try:
        return read_series(path, column, time or None, options.pairs("--where", where), **more)
    except ValueError as error:
        raise ValueError(re.sub(r"\(--(column|time\b|where|sum|stamps)", rf"(--{prefix}\1", str(error))) from None


def command(
    out: Annotated[Path, typer.Option(help="The scenario file to write.")] = Path("site.json"),
    plot: Annotated[Path | None, typer.Option(help="Draw the data beside the fit, as PNG, SVG or PDF.")] = None,
    prices: Annotated[list[Path] | None, _option("Files of prices, or their folder.", _PRICES)] = None,
    column: Annotated[str | None, _option("The column of values.", _PRICES)] = None,
    time: Annotated[list[str] | None, _option("The column of times; twice for a date and an hour.", _PRICES)] = None,
    where: Annotated[list[str] | None, _option("Keep only such rows.", _PRICES, metavar=parsing.PAIR)] = None,
    total: Annotated[bool, _option("Add up the rows of each time.", _PRICES, "--sum")] = False,
    stamps: Annotated[str | None, _option("start or end: which end of its interval a time marks.", _PRICES)] = None,
    levels: Annotated[int | None, _option("Fit a Markov chain with this many levels, not a path.", _PRICES)] = None,
    tariff: Annotated[
        float | None, _option("What service earns, in the prices' unit: cost = price / tariff.", _PRICES)
    ] = None,
    price_per: Annotated[str | None, _option("kWh or MWh: what a price is for.", _PRICES)] = None,
    mean_cost: Annotated[float, _option("Without --tariff, scale prices to this mean cost.", _PRICES)] = 0.5,
    capacity: Annotated[list[Path] | None, _option("Files of supply, surplus or load.", _CAPACITY)] = None,
    capacity_kind: Annotated[str, _option("supply or surplus raise the budget; load lowers it.", _CAPACITY)] = "supply",
    capacity_column: Annotated[str | None, _option("As --column.", _CAPACITY)] = None,
    capacity_time: Annotated[list[str] | None, _option("As --time.", _CAPACITY)] = None,
    capacity_where: Annotated[list[str] | None, _option("As --where.", _CAPACITY, metavar=parsing.PAIR)] = None,
    capacity_total: Annotated[bool, _option("As --sum.", _CAPACITY, "--capacity-sum")] = False,
    capacity_stamps: Annotated[str | None, _option("As --stamps.", _CAPACITY)] = None,
    capacity_start: Annotated[str | None, _option("As --start.", _CAPACITY)] = None,
    budget_share: Annotated[float | None, _option("The mean share of chargers that can run.", _CAPACITY)] = None,
    charging_log: Annotated[list[Path] | None, _option("Files of charging sessions.", _LOG)] = None,
    arrival: Annotated[list[str] | None, _option("The column of arrivals.", _LOG)] = None,
    departure: Annotated[list[str] | None, _option("The column of departures.", _LOG)] = None,
    duration: Annotated[str | None, _option("The column of durations, in place of departures.", _LOG)] = None,
    duration_unit: Annotated[str | None, _option("days, hours, minutes or seconds.", _LOG)] = None,
    energy: Annotated[list[str] | None, _option("The column of energy; twice for a meter's readings.", _LOG)] = None,
    energy_unit: Annotated[str | None, _option("Wh, kWh or MWh.", _LOG)] = None,
    charger_column: Annotated[str | None, _option("The column that names the chargers.", _LOG)] = None,
    power: Annotated[float | None, _option("A charger's power in kW. Default: 7, or what the log needs.", _LOG)] = None,
    chargers: Annotated[int | None, _option("How many there are. Default: as many as the log shows.", _LOG)] = None,
    max_lead: Annotated[int | None, _option("The longest stay, in time steps. Default: a day.", _LOG)] = None,
    stage_hours: Annotated[
        float | None, _option("Hours in a time step. Default: 1, or the data's step if longer.", _WINDOW)
    ] = None,
    start: Annotated[str | None, _option("The local time of the first time step, such as 2019-02-04.", _WINDOW)] = None,
    stages: Annotated[
        int | None, _option("Time steps in an episode. Default: four days, or one day with --test-share.", _WINDOW)
    ] = None,
    test_share: Annotated[
        float | None,
        _option("Hold out this share of the days, and also write NAME.train.json and NAME.test.json.", _WINDOW),
    ] = None,
    timezone: Annotated[str | None, _option("The local clock of every file, such as Europe/Berlin.", _FILES)] = None,
    date_order: Annotated[str | None, _option("day-first, month-first, exchanged or as-written.", _FILES)] = None,
    day: Annotated[str | None, _option("The date of a table that has none.", _FILES)] = None,
    decimal: Annotated[str | None, _option("The decimal mark: . or ,", _FILES)] = None,
    encoding: Annotated[str | None, _option("The text encoding, such as cp1250.", _FILES)] = None,
    part: Annotated[str | None, _option("The sheet of a workbook, or the member of an archive.", _FILES)] = None,
) -> None:
    """Build a scenario file from prices, grid capacity and a charging log, or any of them."""
    from rmab_envs import files
    from rmab_envs.core import checks
    from rmab_envs.data import fit_scenario, read_charging_log
    from rmab_envs.data.fitting.fit import scenario_paths
    from rmab_envs.data.fitting.plot import image_format, plot_fit
    from rmab_envs.data.read.layouts import sources

    inputs: list[Any] = [path for paths in (prices, capacity, charging_log) if paths for path in sources(paths)]
    outputs = scenario_paths(out, test_share is not None)
    for path in outputs:
        files.check_writable(path, inputs)
    if plot:
        image_format(plot)
        files.check_writable(plot, [*inputs, *outputs])
    if prices is None and capacity is not None:  # with one series, the plain flags are its own
        capacity_column, capacity_time = capacity_column or column, capacity_time or time
        capacity_where, capacity_total = capacity_where or where, capacity_total or total
        capacity_stamps = capacity_stamps or stamps
    of_log: Any = {
        "duration": duration,
        "duration_unit": duration_unit,
        "energy_unit": energy_unit,
        "charger": charger_column,
    }
    columns = {
        "--capacity-column, -time, -where, -sum and -stamps": (
            capacity,
            capacity_column,
            capacity_time,
            capacity_where,
            capacity_total,
            capacity_stamps,
        ),
        "--column, --time, --sum, --stamps and --day": (prices or capacity, column, time, total, stamps, day),
        "--arrival, --departure and --energy": (charging_log, arrival, departure, energy),
        "--duration, --charger-column and the units": (charging_log, *of_log.values()),
    }
    for flags, (paths, *values) in columns.items():
        if paths is None and any(values):
            checks.warn(f"{flags} have no effect without their file")
    hints: Any = {
        "timezone": timezone,
        "date_order": date_order,
        "decimal": decimal,
        "encoding": encoding,
        "part": part,
    }
    log = None
    if charging_log is not None:
        sessions = options.pairs("--where", None if prices or capacity else where)
        log = read_charging_log(
            charging_log, arrival or None, departure or None, energy, where=sessions, **of_log, **hints
        )
    choices: Any = {"capacity_kind": capacity_kind, "price_per": price_per}  # `fit_scenario` checks them
    fit = fit_scenario(
        _series(prices, "", column, time, where, total=total, stamps=stamps, day=day, **hints),
        _series(
            capacity,
            "capacity-",
            capacity_column,
            capacity_time,
            capacity_where,
            total=capacity_total,
            stamps=capacity_stamps,
            day=day,
            **hints,
        ),
        log,
        stage_hours=stage_hours,
        start=start,
        stages=stages,
        levels=levels,
        tariff=tariff,
        mean_cost=mean_cost,
        capacity_start=capacity_start,
        budget_share=budget_share,
        power_kw=power,
        chargers=chargers,
        max_lead=max_lead,
        test_share=test_share,
        **choices,
    )
    if plot:
        plot_fit(fit, plot)
    fit.save(out)
    written = [*outputs, *filter(None, [plot])]
    for line in fit.summary:
        output.say(printable(line))
    output.say(f"Wrote {(', ' if test_share else ' and ').join(map(str, written))}. Next: rmab compare {outputs[-1]}")
