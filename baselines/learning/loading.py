"""Turns an agent file into an agent for a scenario, or says why it does not fit."""

import importlib
import pickle
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from baselines.evaluation.wrappers import check_divisors
from baselines.learning import agent_file, indexed
from rmab_envs import files
from rmab_envs.core import checks
from rmab_envs.core.model import Model
from rmab_envs.unwrap import model_of

# The arguments that leave each arm as it is. Indices that were learned under other values of these still hold.
_BESIDE_THE_ARMS = ("n_arms", "budget", "budget_share", "horizon", "end", "allow_idle", "action_mode", "lookahead")


def _check_scenario(path: Path, members: Collection[str], notes: Mapping[str, Any], model: Model) -> None:
    """Warn if the agent cannot see how `model` differs from the scenario of its training."""
    plans = "crowd.npz" in members
    reads_states = plans or indexed.MEMBER in members
    if not reads_states:
        check_divisors(path.name, notes.get("divisors", {}), model)
    ignored = ("action_mode",) if plans else _BESIDE_THE_ARMS
    others = [name for name in agent_file.other_arguments(notes, model) if name not in ignored]
    numbered = "argument_digests" in notes and any(field.name == "kind" for field in model.arm_fields)
    if others and (reads_states or numbered):
        checks.warn(
            f"{path.name} was trained on a scenario with other {', '.join(others)}. It knows each kind of arm by its "
            "number, so it plays these arms as if they were those"
        )


def load_agent(path: files.PathLike, env: Any) -> Any:
    """The agent in a file from `rmab train`, or in a plain Stable-Baselines3 file, ready to play `env`.

    A warning says if the agent cannot see how `env` differs from the scenario of its training: if the observations
    have another scale, or if it has learned a table for other arms.

    A Stable-Baselines3 file holds pickles, so loading one runs code. Load only files that you trust.
    """
    path, model = Path(path), model_of(env)
    members = agent_file.read(path)
    if indexed.MEMBER not in members:
        importlib.import_module("rmab_envs.sb3")  # which says what to install
    try:
        if (notes := agent_file.notes(path)) is not None:
            agent_file.check_layout(notes, model)
        if indexed.MEMBER in members:
            agent = indexed.IndexAgent.load(model, members[indexed.MEMBER])
        else:
            from baselines.learning.networks import load_network

            agent = load_network(path, members, model, notes)
        if notes is not None:
            _check_scenario(path, members, notes, model)
        return agent
    except ValueError as error:
        raise ValueError(f"{path} does not fit this scenario: {error}") from None
    except (KeyError, TypeError, RuntimeError, ImportError, AttributeError, pickle.UnpicklingError) as error:
        raise ValueError(f"{path} cannot be loaded: {type(error).__name__}: {error}") from None
