"""`rmab watch`."""

from pathlib import Path
from typing import Annotated

import typer

from baselines.cli import options, output
from baselines.compare.text import printable

_AGENT = "A baseline, an agent file or package.module:function. Default: optimal if quick, else lagrangian-smoothed."


def command(
    scenario: Annotated[str, typer.Argument(help=options.SCENARIO_HELP)] = "EVCharging-v0",
    agent: Annotated[str | None, typer.Option(help=_AGENT)] = None,
    out: Annotated[Path, typer.Option(help="The GIF to write.")] = Path("episode.gif"),
    seed: Annotated[int, typer.Option(help="The episode, as rmab compare numbers them.")] = 0,
    steps: Annotated[int, typer.Option(help="Stop a longer episode after this many steps.")] = 200,
    settings: options.Settings = None,
    imports: options.Imports = None,
) -> None:
    """Record an episode of an agent as an animated GIF."""
    from baselines.compare.comparison import short_name
    from baselines.compare.entrants import agent_files, parse, reason
    from baselines.compare.recording import Recording
    from baselines.families.catalogue import usual_agent
    from rmab_envs import files
    from rmab_envs.core import checks
    from rmab_envs.scenario_file import load_scenario

    if out.suffix.lower() != ".gif":
        raise checks.refuse("--out", str(out), "a name that ends in .gif")
    files.check_writable(out, inputs=[scenario, *agent_files(agent or "", short_name(scenario))])
    env = load_scenario(scenario).updated(options.settings(settings)).make()
    model = env.get_wrapper_attr("model")
    with output.progress():
        entrants = parse(usual_agent(model) if agent is None else agent, short_name(scenario))
        if len(entrants) != 1:
            raise checks.refuse("--agent", agent, "one agent")
        (entrant,) = entrants
        try:
            with entrant.importing():
                film = Recording(entrant.build(env), env, seed, steps)
        except SystemExit as error:
            raise ValueError(f"{entrant.name}: {reason(error)}") from error
    files.write_atomically(out, film.gif())
    played = f"{len(film.frames) - 1:,} steps of {printable(entrant.name)}, with a score of {film.score:.5g}"
    output.say(f"Wrote {out}: {played}." + " The episode goes on: raise --steps for more." * (not film.is_whole))
