"""Plays several agents on the same episodes of one scenario."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from baselines.ceilings.hindsight import hindsight_bound, worthwhile
from baselines.ceilings.proven import Ceiling, ceiling
from baselines.compare.agent_specs import AgentSpec, parse, reason
from baselines.compare.entries import Entry, Run
from baselines.compare.results import ScenarioResult
from baselines.evaluation.adjustment import SUSPECT, is_suspect
from baselines.evaluation.play import MAX_EPISODES, evaluate
from baselines.evaluation.result import Evaluation
from baselines.evaluation.statistics import by_window
from baselines.families.catalogue import agents_for, check_agent, is_cheap, is_slow
from rmab_envs import packages
from rmab_envs.core import checks
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.core.model import Model
from rmab_envs.core.types import Array
from rmab_envs.registry import changed_arguments
from rmab_envs.scenario_file import Scenario, digest, named_id
from rmab_envs.unwrap import model_of

_ARM_STEPS = 10_000_000  # an index policy plays this many in about a second
_FEWEST_EPISODES = 30
_MOST_EPISODES = 1000


def usual_episodes(model: Model) -> int:
    """As many episodes as an index policy plays in about a second, from 30 to 1000; or each window once."""
    return model.replayed or int(
        np.clip(_ARM_STEPS // (model.n_arms * model.horizon), _FEWEST_EPISODES, _MOST_EPISODES)
    )


def short_name(name: str) -> str:
    """How a scenario is shown: its id without the namespace, or its file's name."""
    id = named_id(name)
    return id.removeprefix("rmab/") if id else Path(name).name


def heading(name: str, scenario: Scenario, model: Model, seed: int, episodes: int) -> ScenarioResult:
    """A result with no ceiling and no entries yet."""
    arguments = checks.plain(model.arguments)
    result = ScenarioResult(name, scenario.env, arguments, digest(model), seed, episodes, ceiling=None, entries=[])
    return replace(result, units=scenario.units, changed=changed_arguments(scenario.env, model.arguments))


def known_ceiling(model: Model, seed: int = 0, episodes: int = MAX_EPISODES) -> Ceiling | None:
    """The ceiling, unless the scenario is past the solvers' limits. A replay's is for the windows that are played."""
    try:
        found = ceiling(model)
        return (
            found._replace(value=hindsight_bound(model, episodes, seed).mean)
            if episodes < model_of(model).replayed
            else found
        )
    except NotApplicableError:
        return None


def known_hindsight(
    model: Model, futures: int, asked: bool = False, progress: Any = lambda done, total: None
) -> Evaluation | None:
    """The hindsight bound, where it may be tighter than the ceiling. If it is `asked` for, a warning says why not."""
    try:
        if is_cheap(model):
            raise NotApplicableError("the ceiling is the exact optimum")
        if model.replayed:
            raise NotApplicableError("a replay's ceiling is that of its own windows")
        return worthwhile(model, futures, asked, progress)
    except NotApplicableError as error:
        if asked:
            checks.warn(f"there is no hindsight bound: {error}")
        return None


def jobs_done_and_missed(totals: Mapping[str, Array]) -> tuple[float, float]:
    """The numbers of jobs that met and that missed their deadlines. Both are 0 for a family without deadlines."""
    if "jobs_missed" not in totals:
        return 0.0, 0.0
    return float(totals["jobs_completed"].sum()), float(totals["jobs_missed"].sum())


def make_run(returns: Array, done: float, missed: float, luck: Array | None, said: Iterable[str]) -> Run:
    """A run with the warnings that were `said` about it. Whether its luck is suspect is decided on all episodes."""
    warnings = [warning for warning in dict.fromkeys(said) if warning != SUSPECT]
    if luck is not None and is_suspect(luck, returns):
        warnings.append(SUSPECT)
    return Run(returns, done / (done + missed) if done + missed else None, luck=luck, warnings=tuple(warnings))


def mean_energy(played: Evaluation) -> dict[str, float] | None:
    """A run's `energy`, for a family with deadlines."""
    if "work_missed" not in played.totals:
        return None
    served, missed, revenue = (
        float(by_window(played.totals[key], played.windows).mean()) for key in ("served", "work_missed", "revenue")
    )
    return {"served": served, "asked": served + missed, "paid": served - revenue}


def by_name(outcomes: Iterable[tuple[AgentSpec, Run | str]]) -> list[Entry]:
    """Group runs into agents. An agent of which one run failed has failed, for that reason."""
    grouped: dict[str, list[Run | str]] = {}
    for spec, outcome in outcomes:
        grouped.setdefault(spec.name, []).append(outcome)
    entries = []
    for name, runs in grouped.items():
        error = next((run for run in runs if isinstance(run, str)), None)
        entries.append(Entry(name, [run for run in runs if isinstance(run, Run) and error is None], error))
    return entries


def compare(
    name: str,
    scenario: Scenario,
    agents: str | None = None,
    episodes: int | None = None,
    seed: int = 0,
    progress: Callable[[str, int, int], None] = lambda what, done, total: None,
    luck: bool = True,
    hindsight: bool = False,
    watch: Callable[[str, Any, Any], None] = lambda name, agent, env: None,
) -> ScenarioResult:
    """Play the listed `agents`, or all quick baselines. A listed agent that fails stops the comparison.

    `watch` is handed each agent once it has played, with its name and its environment.
    """
    packages.forget()
    env = scenario.make()
    model: Model = env.get_wrapper_attr("model")
    specs = parse(",".join(agents_for(model, slow=False)) if agents is None else agents, name)
    if not specs:
        raise checks.refuse("agents", agents, "a list of at least one agent")
    baselines = [spec.target for spec in specs if spec.is_baseline]
    for baseline in baselines:
        check_agent(baseline, model)
    if episodes is None:
        slow = not model.replayed and any(is_slow(baseline, model) for baseline in baselines)
        episodes = _FEWEST_EPISODES if slow else usual_episodes(model)
    episodes, seed = checks.integer("episodes", episodes, 1, MAX_EPISODES), checks.seed(seed)
    done, total = 0, episodes * len(specs)

    def advance(count: int) -> None:
        nonlocal done
        done += count
        progress(spec.name, done, total)

    outcomes: dict[AgentSpec, Run | str] = {}
    for spec in sorted(specs, key=lambda spec: spec.is_baseline):  # a user's agent may fail, so it goes first
        advance(0)
        try:
            with spec.importing(), checks.noting() as said:
                agent, history = spec.build(env), spec.history()
                played = evaluate(agent, env, episodes, seed, progress=advance, luck=luck and not model.replayed)
                watch(spec.name, agent, env)
            run = make_run(played.returns, *jobs_done_and_missed(played.totals), played.luck, said)
            energy = mean_energy(played) if model.replayed or scenario.units else None
            outcomes[spec] = replace(run, energy=energy, **history)
        except (Exception, SystemExit) as error:
            if agents is not None:
                raise ValueError(f"{spec.name}: {reason(error)}") from error
            outcomes[spec] = reason(error)
    progress("the ceiling", total, total)
    entries = by_name((spec, outcomes[spec]) for spec in specs)
    proven = known_ceiling(model, seed, episodes)
    found = known_hindsight(model, episodes, True, partial(progress, "the hindsight bound")) if hindsight else None
    return replace(heading(name, scenario, model, seed, episodes), ceiling=proven, entries=entries, hindsight=found)
