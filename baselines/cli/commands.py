"""The subcommands of `rmab`. Each imports what it needs only when it runs."""

from typing import Annotated

import typer

from baselines.cli import compare, explain, fit, leaderboard, parsing, scenarios, sweep, train, watch

app = typer.Typer(
    help="Restless-bandit scheduling: compare agents with index policies, and with ceilings on the return.",
    cls=parsing.Group,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
app.command("list", cls=parsing.Command)(scenarios.command)
app.command("compare", cls=parsing.Command)(compare.command)
app.command("explain", cls=parsing.Command)(explain.command)
app.command("sweep", cls=parsing.Command)(sweep.command)
app.command("fit", cls=fit.Command)(fit.command)
app.command("train", cls=parsing.Command)(train.command)
app.command("leaderboard", cls=parsing.Command)(leaderboard.command)
app.command("watch", cls=parsing.Command)(watch.command)


def _print_version(asked: bool) -> None:
    if asked:
        from rmab_envs import __version__

        print(f"rmab-envs {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_print_version)] = False,
) -> None:
    pass
