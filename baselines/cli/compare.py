"""`rmab compare`."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from baselines.cli import options, output
from baselines.cli.parsing import LIST

if TYPE_CHECKING:
    from baselines.compare.results import ScenarioResult

_AGENTS = "Baselines, agent files and package.module:function. Default: all quick baselines."


def print_result(result: "ScenarioResult", with_scores: bool = False) -> None:
    """Print one scenario's caption, table and notes."""
    from baselines.compare import captions, tables

    output.say(f"{captions.title(result)}: " + captions.caption(result, "\n") + "\n")
    headings, rows = tables.table(result, with_scores)
    output.print_table(headings, [[cell.text for cell in row] for row in rows], left=["agent"])
    for note in captions.notes(result):
        output.say(note)
    output.say()


def print_legend(with_scores: bool = False) -> None:
    """Print what the columns and the marks of the tables mean."""
    from baselines.compare.captions import LEGEND, SCORES

    output.say(textwrap.fill(f"{SCORES} {LEGEND}" if with_scores else LEGEND, 80))


def command(
    scenario: Annotated[str, typer.Argument(help=options.SCENARIO_HELP)] = "EVCharging-v0",
    agents: Annotated[str | None, typer.Option(metavar=LIST, help=_AGENTS)] = None,
    settings: options.Settings = None,
    episodes: Annotated[
        int | None, typer.Option(help="How many to play. Default: 1000, or fewer if long; for a replay, each window.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The seed of the first episode. Episode i has seed + i.")] = 0,
    out: Annotated[Path | None, typer.Option(help="Write every episode's return to this JSON file.")] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the ranking, and a replay's loads, as PNG, SVG or PDF.")
    ] = None,
    plain: options.Plain = False,
    hindsight: Annotated[
        bool, typer.Option("--hindsight", help="Also compute the hindsight bound, which may be tighter but is slow.")
    ] = False,
    imports: options.Imports = None,
    latex: options.Latex = None,
    interval: options.Interval = "student",
) -> None:
    """Play agents on the same episodes, and rank them under the scenario's ceiling."""
    from baselines.compare import comparison
    from baselines.compare.agent_specs import agent_files
    from baselines.compare.entries import interval_kind
    from baselines.compare.results import Results
    from rmab_envs import files
    from rmab_envs.scenario_file import load_scenario

    chosen = load_scenario(scenario).updated(options.settings(settings))
    kind = interval_kind(interval)
    name = comparison.short_name(scenario)
    inputs: list[files.PathLike] = [scenario, *agent_files(agents or "", name)]
    outputs = [path for path in (out, plot, latex) if path]
    for i, path in enumerate(outputs):
        files.check_writable(path, inputs=[*inputs, *outputs[:i]])
    watching: Any = {}
    if plot:
        from baselines.compare.picture import Picture
        from rmab_envs.data.fitting.plot import image_format, save_figure

        image_format(plot)
        picture = Picture(chosen, seed, episodes)
        watching = {"watch": picture.watch}
    with output.progress() as progress:
        result = comparison.compare(name, chosen, agents, episodes, seed, progress, not plain, hindsight, **watching)
    result = result.with_interval(kind)
    if out:
        Results(None, [result]).save(out)
    if latex:
        files.write_atomically(latex, result.to_latex())
    print_result(result)
    print_legend()
    if plot:
        save_figure(picture.figure(result), plot)
    if outputs:
        output.say(f"Wrote {' and '.join(map(str, outputs))}")
