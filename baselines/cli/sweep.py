"""`rmab sweep`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from baselines.cli import compare, options, output
from baselines.cli.parsing import PAIR

_VARY = "An argument and its values, as n_arms=10,100,1000. Give it again to vary another argument too."
_Y = "What the plot shows: gap, return or score. Default: the gap against n_arms, and otherwise the return."


def command(
    scenario: Annotated[str, typer.Argument(help=options.SCENARIO_HELP)],
    vary: Annotated[list[str], typer.Option(metavar=PAIR, help=_VARY)],
    agents: options.Agents = None,
    settings: options.Settings = None,
    episodes: options.Episodes = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the results against the argument, as PNG, SVG or PDF.")
    ] = None,
    y: Annotated[str | None, typer.Option("--y", help=_Y)] = None,
    plain: options.Plain = False,
    hindsight: options.Hindsight = False,
    imports: options.Imports = None,
    latex: options.Latex = None,
    interval: options.Interval = "student",
    workers: options.Workers = 1,
) -> None:
    """Compare agents while arguments of the scenario vary. With n_arms, the budget keeps its share of the arms."""
    from baselines.compare import scaling
    from baselines.compare.agent_specs import parse
    from baselines.compare.entries import interval_kind
    from baselines.compare.sweeps import sweep
    from baselines.compare.text import printable
    from rmab_envs.core import checks

    values = options.value_lists(vary, "--vary")
    if both := values.keys() & options.settings(settings).keys():
        raise ValueError(f"{', '.join(sorted(both))} is given to both --set and --vary")
    chosen: Any = compare.named_scenario(scenario, settings)
    quantity: Any = y and checks.choice("--y", y, ("gap", "return", "score"))
    if y and not plot:
        raise ValueError("--y chooses what --plot draws: give --plot too")
    if y == "score" and agents and "random" not in (spec.name for spec in parse(agents, chosen.name)):
        raise ValueError("a score needs random among the agents")
    kind = interval_kind(interval)
    outputs = compare.checked_outputs(scenario, agents, out, plot, latex)
    with output.progress() as progress:
        more = {"luck": not plain, "hindsight": hindsight, "workers": workers, "progress": progress}
        results = sweep(agents, chosen, values, episodes, seed, **more).with_interval(kind)
    compare.save(results, out, latex)
    for result in results.scenarios:
        compare.print_result(result, with_scores=True)
    compare.print_legend(with_scores=True)
    if len(values.get("n_arms", ())) > 1:
        output.say("\nThe gap to the upper bound per arm, fitted as a power of n_arms:")
        for line in scaling.lines(results.scenarios, "n_arms", "gap"):
            output.say(f"  {printable(line.label)}: {scaling.slope_text(scaling.power_law(line))}")
    if plot:
        from rmab_envs.data.fitting.plot import save_figure

        save_figure(results.plot(y=quantity), plot)
    compare.finish(results, outputs, listed=agents is not None)
