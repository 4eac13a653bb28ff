"""`rmab explain`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from baselines.cli import compare, options, output

_AGENT = "A baseline, an agent file or package.module:function. A pattern of files gives training seeds, averaged."
_BASELINE = "The baseline to show beside the agent: a name, best, or none."


def command(
    scenario: Annotated[str, typer.Argument(help=options.SCENARIO_HELP)],
    agent: Annotated[str, typer.Option(help=_AGENT)],
    settings: options.Settings = None,
    episodes: Annotated[int, typer.Option(help="How many to play.")] = 200,
    seed: options.Seed = 0,
    baseline: Annotated[str, typer.Option(help=_BASELINE)] = "best",
    plot: Annotated[Path | None, typer.Option(help="Draw the explanation as PNG, SVG or PDF.")] = None,
    imports: options.Imports = None,
) -> None:
    """Split an agent's gap to the upper bound by time step, by state and by cause."""
    from baselines.compare.agent_specs import parse, reason
    from baselines.compare.text import printable
    from baselines.evaluation.play import MAX_EPISODES
    from baselines.explanation.explain import explain
    from baselines.explanation.split import exactly_described
    from rmab_envs.core import checks
    from rmab_envs.data.fitting.plot import save_figure

    checks.integer("--episodes", episodes, 1, MAX_EPISODES)
    chosen = compare.named_scenario(scenario, settings)
    title = chosen.name
    specs = parse(agent, title)
    if len({spec.name for spec in specs}) != 1:
        raise checks.refuse("--agent", agent, "one agent, or its training seeds under one name, as in ppo=runs/*.zip")
    compare.checked_outputs(scenario, agent, None, plot)
    env = chosen.make()
    exactly_described(env.get_wrapper_attr("model"))  # before any agent is built
    name = specs[0].name
    played = 0

    def count(finished: int) -> None:
        nonlocal played
        played += finished
        progress(printable(name), played, episodes * len(specs))

    with output.progress() as progress, ExitStack() as imported:
        try:
            for spec in specs:
                imported.enter_context(spec.importing())
            agents = [spec.build(env) for spec in specs]
            beside = None if baseline == "none" else baseline
            report = explain(agents, env, episodes, seed, baseline=beside, name=name, progress=count)
        except SystemExit as error:
            raise ValueError(f"{name}: {reason(error)}") from error
        summary = str(report)  # this plays the baseline
    output.say(f"{printable(title)}, {summary}")
    if plot:
        save_figure(report.plot(), plot)
        output.say(f"\nWrote {plot}")
