"""Plays a protocol for the baselines and a user's agents, and merges other people's results into it."""

import json
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from baselines.ceilings.proven import Ceiling
from baselines.compare import behaviour, comparison, workers
from baselines.compare.agent_specs import AgentSpec, parse, reason
from baselines.compare.leaderboard.pieces import AgentSnapshot, Piece
from baselines.compare.leaderboard.protocol import EPISODES, STANDARD, Protocol
from baselines.compare.merging import merge
from baselines.compare.results import Results, Run, ScenarioResult, installed_versions, load_results
from baselines.evaluation import seeds
from baselines.evaluation.play import MAX_EPISODES
from baselines.evaluation.result import Evaluation
from baselines.families.catalogue import NAMES, agents_for, is_registered
from rmab_envs import files, packages
from rmab_envs.core import checks
from rmab_envs.core.model import Model
from rmab_envs.scenario_file import load_scenario

# The most that one piece plays. An index policy takes under a second for it, so Ctrl-C loses little.
_PIECE_ARM_STEPS = 2_500_000
_PIECE_EPISODES = 500


@dataclass(frozen=True)
class _Plan:
    """The work of one scenario. An agent that cannot even be built has the reason in place of its pieces."""

    heading: ScenarioResult
    ceiling: Piece
    runs: dict[AgentSpec, list[Piece] | str]
    histories: dict[AgentSpec, dict[str, Any]]

    def pieces(self) -> list[Piece]:
        return [self.ceiling, *(piece for run in self.runs.values() if not isinstance(run, str) for piece in run)]

    def result(self, outcomes: dict[Piece, dict[str, Any]]) -> ScenarioResult:
        def joined(spec: AgentSpec, pieces: list[Piece]) -> Run | str:
            parts = [outcomes[piece] for piece in pieces]
            for part in parts:
                if "error" in part:
                    return part["error"]
            returns, lucks = np.concatenate([part["returns"] for part in parts]), [part.get("luck") for part in parts]
            done, missed = np.sum([part["jobs"] for part in parts], axis=0).tolist()
            luck = np.concatenate([part["luck"] for part in parts]) if all(lucks) else None
            said = [warning for part in parts for warning in part["warnings"]]
            return replace(comparison.make_run(returns, done, missed, luck, said), **self.histories[spec])

        runs = ((spec, run if isinstance(run, str) else joined(spec, run)) for spec, run in self.runs.items())
        ceiling, bounds = (outcomes[self.ceiling].get(key) for key in ("ceiling", "hindsight"))
        return replace(
            self.heading,
            ceiling=Ceiling(*ceiling) if ceiling else None,
            entries=comparison.by_name(runs),
            hindsight=Evaluation(np.array(bounds), {}, seeds.HINDSIGHT) if bounds else None,
        )


def _specs(model: Model, name: str, agents: str, baselines: str | None) -> list[AgentSpec]:
    """The baselines that fit, with `random` always, since it anchors the scores; then the user's agents."""
    listed = ",".join(agents_for(model, slow=False)) if baselines is None else baselines
    specs, fitting = parse(f"random,{listed},{agents}", name), agents_for(model)
    for spec in specs:
        if spec.is_baseline and not is_registered(spec.target):
            checks.choice("agent", spec.target, NAMES)
        if (spec.name in NAMES or is_registered(spec.name)) and spec.name != spec.target:
            raise ValueError(f"the name {spec.name!r} belongs to a baseline: choose another for {spec.target}")
    return [spec for spec in specs if not spec.is_baseline or spec.target in fitting]


def _version(digest: str, model: Model) -> str:
    """A text that stands for a scenario's arguments and all the code behind it: ours, the libraries' and a user's."""
    theirs = [owner.__module__ for owner in type(model).__mro__ if not owner.__module__.startswith("rmab_envs.")]
    sources = filter(None, [*map(packages.source_of, theirs), *packages.remembered().values()])
    played = "" if type(model).__module__.startswith("rmab_envs.") else behaviour.digest(behaviour.probe(None, model))
    return f"{digest} {workers.our_code()} {installed_versions()} {packages.file_digest(*sources)} {played}"


def _plan(
    source: str,
    protocol: Protocol,
    episodes: int | None,
    agents: str,
    baselines: str | None,
    luck: bool,
    hindsight: bool,
) -> _Plan:
    scenario, name = load_scenario(source), comparison.short_name(source)
    model = scenario.model()
    episodes = episodes or protocol.episodes.get(name) or EPISODES.get(name) or comparison.usual_episodes(model)
    heading = comparison.heading(name, scenario, model, protocol.seed, episodes)
    text = json.dumps([scenario.env, scenario.kwargs])
    size = int(np.clip(_PIECE_ARM_STEPS // (model.n_arms * model.horizon), 1, _PIECE_EPISODES))
    env, version = scenario.make(), _version(heading.digest, model)
    plan = _Plan(heading, Piece(text, version, seed=protocol.seed, episodes=episodes, with_extras=hindsight), {}, {})
    for spec in _specs(model, name, agents, baselines):
        try:
            with threadpool_limits(1):
                snapshot = None if spec.is_ours else AgentSnapshot.of(spec, env)
            identity = snapshot.identity if snapshot else spec.target
            plan.histories[spec] = spec.history()
        except (Exception, SystemExit) as error:
            plan.runs[spec] = reason(error)
            continue
        # Each piece builds the agent anew, which would start its own random draws again.
        count = episodes if snapshot and snapshot.carries_state else size
        plan.runs[spec] = [
            Piece(text, version, spec, protocol.seed + i, min(count, episodes - i), identity, snapshot, luck)
            for i in range(0, episodes, count)
        ]
    return plan


def _check_all_play(plans: list[_Plan], agents: str, baselines: str | None) -> None:
    """Warn of a listed agent that no scenario has."""
    played = {name for plan in plans for spec in plan.runs for name in (spec.name, spec.target)}
    listed = filter(None, (item.strip() for item in f"{baselines or ''},{agents}".split(",")))
    if plans and (idle := [item for item in listed if not {item, item.rpartition("=")[0]} & played]):
        checks.warn(f"not played, since no scenario fits it or has a file for it: {', '.join(idle)}")


def play_board(
    folder: files.PathLike,
    protocol: Protocol = STANDARD,
    *,
    scenarios: Sequence[str] | None = None,
    agents: str = "",
    baselines: str | None = None,
    episodes: int | None = None,
    others: Sequence[files.PathLike] = (),
    n_workers: int = 1,
    scheduler: str | None = None,
    progress: Callable[[str, int, int], None] = lambda what, done, total: None,
    luck: bool = True,
    hindsight: bool = True,
) -> Results:
    """Play a leaderboard, as `rmab leaderboard` does. Work that `folder` already holds is not played again.

    The work is cut into pieces, and each is saved as it ends. A saved piece is used again only if the scenario, our
    code, the libraries' versions and the agent's file or module are all unchanged. A user's agent must also choose the
    same actions in up to four trial episodes, which notices new weights and imported modules if they show there. An
    agent that does not repeat its actions is always played afresh.

    The trial is repeated after each piece, so a user's agent is built twice for each piece. One that changes during the
    run, or differs on a worker, is shown as failed. One that carries something from one episode to the next, such as
    its own random generator, plays all the episodes of a scenario in one piece.

    Args:
        folder: The board's folder. The pieces are saved in its subfolder `pieces`.
        protocol: The scenarios, their numbers of episodes and the first seed. See `leaderboard.protocol.PROTOCOLS`.
        scenarios: Ids or scenario files to play in place of the protocol's.
        agents: Your agents, separated by commas, as `--agents` takes them: `"mine=runs/*.zip,my.module:agent"`.
        baselines: The baselines to play, separated by commas. By default, all quick ones. `random` always plays.
        episodes: The number of episodes in every scenario. Setting it leaves the protocol, so the results then merge
            only with others that have the same number.
        others: Results files to merge into the board. They are checked before anything is played.
        n_workers: The number of local processes that share the work. Windows allows 61.
        scheduler: The address of a Dask scheduler, to use in place of local processes. Its workers import your
            modules afresh for each run. A warning says if it has no workers.
        progress: Called with a label, the number of finished pieces and the number of all pieces.
        luck: Whether to measure each episode's luck, so that the tables can remove it.
        hindsight: Whether to compute the hindsight bound where it may be tighter than the proven ceiling.

    Returns:
        The whole board, with the merged results. An agent that failed has an entry with the reason.

    Raises:
        ValueError: If an argument is wrong, or if one of `others` has another protocol, scenario or episodes.

    Example:
        >>> results = play_board("board", scenarios=["TaskQueue-v0"], baselines="myopic")
        >>> paths = write_reports(results, "board")
    """
    if episodes is not None:
        episodes = checks.integer("episodes", episodes, 2, MAX_EPISODES)
        protocol = protocol._replace(name=f"custom-{episodes}-episodes")
    sources = list(protocol.episodes) if scenarios is None else list(dict.fromkeys(scenarios))
    packages.forget()
    plans = [_plan(source, protocol, episodes, agents, baselines, luck, hindsight) for source in sources]
    if len({plan.heading.name for plan in plans}) < len(plans):
        raise checks.refuse("scenarios", sources, "a list without two of the same name")
    _check_all_play(plans, agents, baselines)
    theirs = [(load_results(path), str(path)) for path in others]

    def merged(own: list[ScenarioResult]) -> Results:
        board = Results(protocol.name, own)
        for results, source in theirs:
            board = merge(board, results, source)
        return board

    if not merged([plan.heading for plan in plans]).scenarios:
        raise ValueError("there is no scenario to play or to merge")
    store = Path(folder) / "pieces"
    pieces = [piece for plan in plans for piece in plan.pieces()]
    outcomes = {piece: saved for piece in pieces if (saved := piece.saved(store)) is not None}
    todo = [piece for piece in pieces if piece not in outcomes]
    finished = workers.run_all(todo, n_workers, scheduler)
    store.mkdir(parents=True, exist_ok=True)
    progress("pieces", len(outcomes), len(pieces))
    with closing(finished):
        for i, outcome in finished:
            todo[i].save(store, outcome)
            outcomes[todo[i]] = outcome
            progress("pieces", len(outcomes), len(pieces))
    for spec, snapshot in {piece.spec: piece.snapshot for piece in pieces}.items():
        if spec and snapshot and spec.fingerprint() != snapshot.fingerprint:
            checks.warn(f"{spec.target} has changed since the run began, and the board shows it as it was")
    return merged([plan.result(outcomes) for plan in plans])
