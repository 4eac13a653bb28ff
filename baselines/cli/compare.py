"""`rmab compare`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from baselines.cli import options, output

if TYPE_CHECKING:
    from baselines.compare.named_scenario import NamedScenario
    from baselines.compare.results import Results, ScenarioResult


def print_result(result: "ScenarioResult", with_scores: bool = False) -> None:
    """Print one scenario's caption, table and notes."""
    from baselines.compare import tables

    output.say(tables.text(result, with_scores) + "\n")


def print_legend(with_scores: bool = False) -> None:
    """Print what the columns and the marks of the tables mean."""
    from baselines.compare.captions import legend

    output.say(legend(with_scores))


def named_scenario(scenario: str, settings: list[str] | None) -> "NamedScenario":
    """The scenario that the command names, with the arguments of `--set`."""
    from baselines.compare.named_scenario import NamedScenario, short_name
    from rmab_envs.scenario_file import load_scenario

    chosen = load_scenario(scenario).updated(options.settings(settings))
    return NamedScenario(short_name(scenario), chosen)


def checked_outputs(
    scenario: str, agents: str | None, out: Path | None, plot: Path | None, *more: Path | None
) -> list[Path]:
    """The files to write, once it is known that each can be written, and replaces no input."""
    from baselines.compare.agent_specs import agent_files
    from baselines.compare.named_scenario import short_name
    from rmab_envs import files

    inputs: list[files.PathLike] = [scenario, *agent_files(agents or "", short_name(scenario))]
    outputs = [path for path in (out, plot, *more) if path]
    for i, path in enumerate(outputs):
        files.check_writable(path, inputs=[*inputs, *outputs[:i]])
    if plot:
        from rmab_envs.data.fitting.plot import image_format

        image_format(plot)
    return outputs


def save(results: "Results", out: Path | None, latex: Path | None) -> None:
    """Write the results and their table. If every agent has failed, raise that error, and keep any older files."""
    from rmab_envs import files

    if not any(result.played for result in results.scenarios):
        finish(results, [], listed=True)
    if out:
        results.save(out)
    if latex:
        files.write_atomically(latex, results.to_latex())


def finish(results: "Results", outputs: list[Path], listed: bool) -> None:
    """Say what was written. If an agent that the user `listed` has failed, the command fails after that."""
    if outputs:
        output.say(f"Wrote {' and '.join(map(str, outputs))}")
    failed = [entry for result in results.scenarios for entry in result.entries if not entry.runs]
    if failed and listed:
        raise ValueError(f"{failed[0].name}: {failed[0].error}")


def command(
    scenario: Annotated[str, typer.Argument(help=options.SCENARIO_HELP)] = "EVCharging-v0",
    agents: options.Agents = None,
    settings: options.Settings = None,
    episodes: options.Episodes = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the ranking, and a replay's loads, as PNG, SVG or PDF.")
    ] = None,
    plain: options.Plain = False,
    hindsight: options.Hindsight = False,
    imports: options.Imports = None,
    latex: options.Latex = None,
    interval: options.Interval = "student",
    workers: options.Workers = 1,
) -> None:
    """Play agents on the same episodes, and rank them under the scenario's ceiling."""
    from baselines.compare.agent_specs import parse
    from baselines.compare.comparison import compare_agents
    from baselines.compare.entries import interval_kind

    chosen: Any = named_scenario(scenario, settings)
    kind = interval_kind(interval)
    outputs = checked_outputs(scenario, agents, out, plot, latex)
    if plot:  # a replay's picture plays the agents again. In the same environment, it reuses what they have solved.
        chosen = replace(chosen, live=chosen.make())
    with output.progress() as progress:
        results = compare_agents(
            agents, chosen, episodes, seed, luck=not plain, hindsight=hindsight, workers=workers, progress=progress
        )
    results = results.with_interval(kind)
    (result,) = results.scenarios
    save(results, out, latex)
    print_result(result)
    print_legend()
    if plot:
        from baselines.compare.picture import Picture
        from rmab_envs.data.fitting.plot import save_figure

        picture = Picture(chosen.scenario, seed, episodes)
        played = [entry.name for entry in result.played]
        specs = parse(agents or ",".join(played), chosen.name)
        picture.record([spec for spec in specs if spec.name in played], chosen.live)
        save_figure(picture.figure(result), plot)
    finish(results, outputs, listed=agents is not None)
