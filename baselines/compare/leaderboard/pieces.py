"""The units of a leaderboard's work. Each is saved as it ends, under a name that changes with its inputs."""

import functools
import hashlib
import json
import secrets
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from baselines.compare import behaviour
from baselines.compare.agent_specs import AgentSpec, reason
from baselines.compare.comparison import jobs_done_and_missed, known_ceiling, known_hindsight
from baselines.compare.workers import current_run
from baselines.evaluation.play import evaluate
from rmab_envs import files, moved
from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.scenario_file import Scenario
from rmab_envs.unwrap import model_of

__getattr__ = moved.attributes(__name__, renamed={"Witnessed": "AgentSnapshot"})

FORMAT = 2
_MAX_BYTES = 2**26


@functools.lru_cache(maxsize=2)
def _environment(scenario: str, version: str) -> Any:
    """The environment is cached, so that the pieces of one scenario share the relaxations that its model has solved."""
    return Scenario(*json.loads(scenario)).make()


@functools.lru_cache(maxsize=2)
def _baseline(scenario: str, version: str, spec: AgentSpec) -> Any:
    return spec.build(_environment(scenario, version))


@dataclass(frozen=True)
class AgentSnapshot:
    """A user's agent as it was when the run began, so that a later change to it is noticed.

    Attributes:
        fingerprint: A hash of the agent's files.
        actions: What it did in the trial episodes of `behaviour.probe`. `None` if two probes did not agree.
        carries_state: Whether it carries something from one episode to the next, such as a random generator.
    """

    fingerprint: str
    actions: Array | None = field(compare=False)
    carries_state: bool = False

    @classmethod
    def of(cls, spec: AgentSpec, env: Any) -> "AgentSnapshot":
        fingerprint = spec.fingerprint()
        with spec.importing():
            first = behaviour.probe(spec.build(env), env)
            agent = spec.build(env)
            second = behaviour.probe(agent, env)
            carries_state = not spec.is_file and behaviour.carries_state(agent, env, second)
        return cls(fingerprint, first if np.array_equal(first, second, equal_nan=True) else None, carries_state)

    @property
    def identity(self) -> str:
        """The key of the agent's saved pieces. It is random for an agent that does not repeat its actions."""
        return f"{self.fingerprint} {secrets.token_hex(8) if self.actions is None else behaviour.digest(self.actions)}"

    def check(self, spec: AgentSpec, env: Any) -> None:
        """Raise a `ValueError` if the agent's files or its actions have changed."""
        if spec.fingerprint() != self.fingerprint or not (
            self.actions is None or behaviour.alike(self.actions, behaviour.probe(spec.build(env), env))
        ):
            raise ValueError(f"{spec.target} has changed during the run, or differs on a worker: run the board again")


@dataclass(frozen=True)
class Piece:
    """Some episodes of one agent in one scenario or, with no spec, the scenario's ceiling."""

    scenario: str  # `[env, kwargs]` as JSON
    version: str  # stands for the scenario's arguments, and for all the code behind it
    spec: AgentSpec | None = None
    seed: int = 0
    episodes: int = 0
    identity: str = ""  # stands for the agent in the same way
    snapshot: AgentSnapshot | None = None
    with_extras: bool = False  # whether to measure an agent's luck, or to add the hindsight bound to a ceiling

    def __call__(self) -> dict[str, Any]:
        """The outcome as JSON values. A failure of the agent is an outcome too."""
        with threadpool_limits(1):  # so that workers do not crowd each other, and sums round alike everywhere
            return self._outcome()

    def _outcome(self) -> dict[str, Any]:
        version = self.version + current_run()
        env = _environment(self.scenario, version)
        spec = self.spec
        if spec is None:
            found = known_hindsight(model_of(env), self.episodes) if self.with_extras else None
            return {
                "ceiling": known_ceiling(env, self.seed, self.episodes),
                "hindsight": found and found.returns.tolist(),
            }
        luck = self.with_extras and not model_of(env).replayed
        play = functools.partial(evaluate, env=env, episodes=self.episodes, seed=self.seed, luck=luck)
        try:
            with checks.noting() as said:
                if self.snapshot is None:
                    played = play(_baseline(self.scenario, version, spec))
                else:  # a user's agent may keep state, so each piece gets a new one, whichever worker plays it
                    with spec.importing():
                        played = play(spec.build(env))
                        self.snapshot.check(spec, env)
        except (Exception, SystemExit) as error:
            return {"error": reason(error)}
        return {
            "returns": played.returns.tolist(),
            "luck": checks.plain(played.luck),
            "jobs": jobs_done_and_missed(played.totals),
            "warnings": list(dict.fromkeys(said)),
        }

    def _path(self, folder: Path) -> Path:
        key = f"{self.version} {self.identity} {self.seed} {self.episodes} {self.with_extras}"
        return folder / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json"

    def save(self, folder: Path, outcome: dict[str, Any]) -> None:
        """Keep an outcome. A failure is not kept, so that the next run tries again."""
        if "error" not in outcome:
            files.write_atomically(self._path(folder), json.dumps({"format": FORMAT, **outcome}))

    def saved(self, folder: Path) -> dict[str, Any] | None:
        """The outcome from an earlier run, if it is there and whole."""
        try:
            outcome = files.read_json(self._path(folder), _MAX_BYTES)
            if self.spec:
                whole = len(outcome["returns"]) == self.episodes and {"jobs", "warnings"} <= outcome.keys()
            else:
                whole = "ceiling" in outcome
            return outcome if whole and outcome["format"] == FORMAT else None
        except (OSError, ValueError, KeyError, TypeError):
            return None
