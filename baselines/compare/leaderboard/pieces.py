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

from baselines.compare import evidence
from baselines.compare.comparison import jobs_done_and_missed, known_ceiling, known_hindsight
from baselines.compare.entrants import Entrant, reason
from baselines.compare.workers import present_run
from baselines.evaluation.play import evaluate
from rmab_envs import files
from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.scenario_file import Scenario
from rmab_envs.unwrap import model_of

FORMAT = 2
_MAX_BYTES = 2**26


@functools.lru_cache(maxsize=2)
def _environment(scenario: str, version: str) -> Any:
    """Pieces of one scenario come in a row, and its solved relaxations live as long as its model."""
    return Scenario(*json.loads(scenario)).make()


@functools.lru_cache(maxsize=2)
def _baseline(scenario: str, version: str, entrant: Entrant) -> Any:
    return entrant.build(_environment(scenario, version))


@dataclass(frozen=True)
class Witnessed:
    """An agent of the user's as the run found it. `conduct` is `None` if it does not do the same twice.

    It `remembers` if it carries something from one episode to the next, such as the state of a random generator.
    """

    fingerprint: str
    conduct: Array | None = field(compare=False)
    remembers: bool = False

    @classmethod
    def of(cls, entrant: Entrant, env: Any) -> "Witnessed":
        fingerprint = entrant.fingerprint()
        with entrant.importing():
            first = evidence.conduct(entrant.build(env), env)
            agent = entrant.build(env)
            second = evidence.conduct(agent, env)
            remembers = not entrant.is_file and evidence.remembers(agent, env, second)
        return cls(fingerprint, first if np.array_equal(first, second, equal_nan=True) else None, remembers)

    @property
    def identity(self) -> str:
        """What its saved pieces are known by. Without evidence, none is used again."""
        return f"{self.fingerprint} {secrets.token_hex(8) if self.conduct is None else evidence.digest(self.conduct)}"

    def check(self, entrant: Entrant, env: Any) -> None:
        if entrant.fingerprint() != self.fingerprint or not (
            self.conduct is None or evidence.alike(self.conduct, evidence.conduct(entrant.build(env), env))
        ):
            raise ValueError(
                f"{entrant.target} has changed during the run, or differs on a worker: run the board again"
            )


@dataclass(frozen=True)
class Piece:
    """Some episodes of one agent in one scenario or, with no entrant, the scenario's ceiling."""

    scenario: str  # `[env, kwargs]` as JSON
    version: str  # stands for the scenario's arguments, and for all the code behind it
    entrant: Entrant | None = None
    seed: int = 0
    episodes: int = 0
    identity: str = ""  # the same for the agent
    witnessed: Witnessed | None = None
    refined: bool = False  # with luck, or with the hindsight bound

    def __call__(self) -> dict[str, Any]:
        """The outcome as JSON values. A failure of the agent is an outcome too."""
        with threadpool_limits(1):  # so that workers do not crowd each other, and sums round alike everywhere
            return self._outcome()

    def _outcome(self) -> dict[str, Any]:
        version = self.version + present_run()
        env, entrant = _environment(self.scenario, version), self.entrant
        if entrant is None:
            found = known_hindsight(model_of(env), self.episodes) if self.refined else None
            return {
                "ceiling": known_ceiling(env, self.seed, self.episodes),
                "hindsight": found and found.returns.tolist(),
            }
        luck = self.refined and not model_of(env).replayed
        play = functools.partial(evaluate, env=env, episodes=self.episodes, seed=self.seed, luck=luck)
        try:
            with checks.noting() as said:
                if self.witnessed is None:
                    played = play(_baseline(self.scenario, version, entrant))
                else:  # a user's agent may keep state, so each piece gets a new one, whichever worker plays it
                    with entrant.importing():
                        played = play(entrant.build(env))
                        self.witnessed.check(entrant, env)
        except (Exception, SystemExit) as error:
            return {"error": reason(error)}
        return {
            "returns": played.returns.tolist(),
            "luck": checks.plain(played.luck),
            "jobs": jobs_done_and_missed(played.totals),
            "warnings": list(dict.fromkeys(said)),
        }

    def _path(self, folder: Path) -> Path:
        key = f"{self.version} {self.identity} {self.seed} {self.episodes} {self.refined}"
        return folder / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json"

    def save(self, folder: Path, outcome: dict[str, Any]) -> None:
        """Keep an outcome. A failure is not kept, so that the next run tries again."""
        if "error" not in outcome:
            files.write_atomically(self._path(folder), json.dumps({"format": FORMAT, **outcome}))

    def saved(self, folder: Path) -> dict[str, Any] | None:
        """The outcome from an earlier run, if it is there and whole."""
        try:
            outcome = files.read_json(self._path(folder), _MAX_BYTES)
            if self.entrant:
                whole = len(outcome["returns"]) == self.episodes and {"jobs", "warnings"} <= outcome.keys()
            else:
                whole = "ceiling" in outcome
            return outcome if whole and outcome["format"] == FORMAT else None
        except (OSError, ValueError, KeyError, TypeError):
            return None
