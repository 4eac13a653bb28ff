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
from baselines.compare import comparison, evidence, workers
from baselines.compare.entrants import Entrant, parse, reason
from baselines.compare.leaderboard.pieces import Piece, Witnessed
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

_PIECE_ARM_STEPS = 2_500_000
_PIECE_EPISODES = 500


@dataclass(frozen=True)
class _Plan:
    """The work of one scenario. An entrant that cannot even be read has its reason in place of pieces."""

    heading: ScenarioResult
    ceiling: Piece
    runs: dict[Entrant, list[Piece] | str]
    histories: dict[Entrant, dict[str, Any]]

    def pieces(self) -> list[Piece]:
        return [self.ceiling, *(piece for run in self.runs.values() if not isinstance(run, str) for piece in run)]

    def result(self, outcomes: dict[Piece, dict[str, Any]]) -> ScenarioResult:
        def joined(entrant: Entrant, pieces: list[Piece]) -> Run | str:
            parts = [outcomes[piece] for piece in pieces]
            for part in parts:
                if "error" in part:
                    return part["error"]
            returns, lucks = np.concatenate([part["returns"] for part in parts]), [part.get("luck") for part in parts]
            done, missed = np.sum([part["jobs"] for part in parts], axis=0).tolist()
            luck = np.concatenate([part["luck"] for part in parts]) if all(lucks) else None
            said = [warning for part in parts for warning in part["warnings"]]
            return replace(comparison.make_run(returns, done, missed, luck, said), **self.histories[entrant])

        runs = ((entrant, run if isinstance(run, str) else joined(entrant, run)) for entrant, run in self.runs.items())
        ceiling, bounds = (outcomes[self.ceiling].get(key) for key in ("ceiling", "hindsight"))
        return replace(
            self.heading,
            ceiling=Ceiling(*ceiling) if ceiling else None,
            entries=comparison.by_name(runs),
            hindsight=Evaluation(np.array(bounds), {}, seeds.HINDSIGHT) if bounds else None,
        )


def _entrants(model: Model, name: str, agents: str, baselines: str | None) -> list[Entrant]:
    """The baselines that fit, with `random` always, since it anchors the scores; then the user's agents."""
    listed = ",".join(agents_for(model, slow=False)) if baselines is None else baselines
    entrants, fitting = parse(f"random,{listed},{agents}", name), agents_for(model)
    for entrant in entrants:
        if entrant.is_baseline and not is_registered(entrant.target):
            checks.choice("agent", entrant.target, NAMES)
        if (entrant.name in NAMES or is_registered(entrant.name)) and entrant.name != entrant.target:
            raise ValueError(f"the name {entrant.name!r} belongs to a baseline: choose another for {entrant.target}")
    return [entrant for entrant in entrants if not entrant.is_baseline or entrant.target in fitting]


def _version(digest: str, model: Model) -> str:
    """Stands for a scenario's arguments and all the code behind it: ours, our libraries', and a user's own."""
    theirs = [owner.__module__ for owner in type(model).__mro__ if not owner.__module__.startswith("rmab_envs.")]
    sources = filter(None, [*map(packages.source_of, theirs), *packages.remembered().values()])
    played = "" if type(model).__module__.startswith("rmab_envs.") else evidence.digest(evidence.conduct(None, model))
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
    plan = _Plan(heading, Piece(text, version, seed=protocol.seed, episodes=episodes, refined=hindsight), {}, {})
    for entrant in _entrants(model, name, agents, baselines):
        try:
            with threadpool_limits(1):
                seen = None if entrant.is_ours else Witnessed.of(entrant, env)
            identity, plan.histories[entrant] = seen.identity if seen else entrant.target, entrant.history()
        except (Exception, SystemExit) as error:
            plan.runs[entrant] = reason(error)
            continue
        # Each piece builds the agent anew, which would start its own random draws again.
        count = episodes if seen and seen.remembers else size
        plan.runs[entrant] = [
            Piece(text, version, entrant, protocol.seed + i, min(count, episodes - i), identity, seen, luck)
            for i in range(0, episodes, count)
        ]
    return plan


def _check_all_play(plans: list[_Plan], agents: str, baselines: str | None) -> None:
    """Warn of a listed agent that no scenario has."""
    played = {name for plan in plans for entrant in plan.runs for name in (entrant.name, entrant.target)}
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
    """Play what `folder` does not hold yet, and return the whole board.

    `others` are result files to merge; they are checked before anything is played. Setting `episodes`
    leaves the protocol, so such results merge only with their like.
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
    for entrant, seen in {piece.entrant: piece.witnessed for piece in pieces}.items():
        if entrant and seen and entrant.fingerprint() != seen.fingerprint:
            checks.warn(f"{entrant.target} has changed since the run began, and the board shows it as it was")
    return merged([plan.result(outcomes) for plan in plans])
