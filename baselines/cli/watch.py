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
    seed: Annotated[int, typer.Option(help="The episode's seed, as in rmab compare.")] = 0,
    steps: Annotated[int, typer.Option(help="Stop a longer episode after this many steps.")] = 200,
    settings: options.Settings = None,
    imports: options.Imports = None,
) -> None:
    """Record an episode of an agent as an animated GIF."""
    from baselines.compare.agent_specs import agent_files, parse, reason
    from baselines.compare.named_scenario import short_name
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
        specs = parse(usual_agent(model) if agent is None else agent, short_name(scenario))
        if len(specs) != 1:
            raise checks.refuse("--agent", agent, "one agent")
        (spec,) = specs
        try:
            with spec.importing():
                recording = Recording(spec.build(env), env, seed, steps)
        except SystemExit as error:
            raise ValueError(f"{spec.name}: {reason(error)}") from error
    files.write_atomically(out, recording.gif())
    played = f"{len(recording.frames) - 1:,} steps of {printable(spec.name)}"
    advice = "" if recording.is_whole else " The episode goes on: raise --steps for more."
    output.say(f"Wrote {out}: {played}, with a return of {recording.episode_return:.5g}.{advice}")
