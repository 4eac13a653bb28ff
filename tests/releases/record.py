"""Records what a released commit offers, for `test_releases.py` to hold every later one to.

    python tests/releases/record.py COMMIT

It exports the commit, and describes it in an interpreter that sees only that export. The result is a folder beside
this file, named after the commit, which is never written again. The public names are those of `docs/public.toml`
that the commit has.
"""

import ast
import importlib
import inspect
import json
import os
import pickle
import pkgutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from pathlib import Path

import numpy as np

PACKAGES = ("rmab_envs", "baselines")
HERE = Path(__file__).resolve().parent
PICKLED = ("EVCharging-v0", "TaskQueue-v0", "CapacityServer-v0", "ServiceDeferral-v0", "Tabular-v0", "Engagement-v0")
REPLAY = {
    "n_arms": 2,
    "budget": 1,
    "cost": [0.5, 0.2, 0.4],
    "replay": [{"jobs": [[0, 0, 3, 2]]}, {"jobs": [[1, 1, 2, 2]]}],
}


def modules():
    """Every module of both packages, by name."""
    names = list(PACKAGES)
    for package in PACKAGES:
        names += [
            found.name for found in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}.")
        ]
    return {name: importlib.import_module(name) for name in sorted(names)}


def defined_names(module):
    """The names that a module's own statements bind, without those that it imports."""
    names = set()
    for node in ast.parse(Path(module.__file__).read_text(encoding="utf-8")).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            bound = (part for part in ast.walk(node) if isinstance(getattr(part, "ctx", None), ast.Store))
            names |= {part.id for part in bound if isinstance(part, ast.Name)}
    return sorted(name for name in names if not name.startswith("__") and hasattr(module, name))


def public_names():
    """`module:name` and `module:name.member` for all that the list of public names holds."""
    listed = tomllib.loads((HERE.parents[1] / "docs" / "public.toml").read_text(encoding="utf-8"))
    paths = []
    for home, names in [*listed["reference"].items(), *listed["elsewhere"].items()]:
        for name, members in names.items():
            paths += [f"{home}:{name}", *(f"{home}:{name}.{member}" for member in members)]
    return paths


def exists(path):
    try:
        pkgutil.resolve_name(path)
    except (AttributeError, ImportError):
        return False
    return True


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)[:40]]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def signature(path):
    """The parameters of a function, a method or a class of ours. Other values have none."""
    value = pkgutil.resolve_name(path)
    plain_error = inspect.isclass(value) and issubclass(value, Exception) and "__init__" not in vars(value)
    return parameters(value) if callable(value) and not plain_error else None


def flags():
    """For each command, its arguments and options by their names on the command line."""
    import typer

    from baselines.cli import app

    group = typer.main.get_command(app)
    return {
        name: {
            flag: {
                "default": None if option.default is None else str(option.default),
                "required": option.required,
                "repeats": option.multiple,
                "takes_value": not getattr(option, "is_flag", False),
            }
            for option in command.params
            for flag in option.opts
        }
        for name, command in {"": group, **group.commands}.items()
    }


def future(env):
    """The rewards and the sums of the observations that a few fixed actions bring, before and after a reset."""
    shape = env.action_space.shape
    action, found = np.broadcast_to(np.linspace(0.1, 1, shape[-1]), shape), []
    for _ in range(2):
        found += [[float(np.sum(part, dtype=float)) for part in env.step(action)[:2]] for _ in range(4)]
        env.reset()
    return found


def episodes():
    """How an episode of each id starts."""
    import gymnasium as gym

    from rmab_envs import SCENARIOS

    found = {}
    for id in SCENARIOS:
        env = gym.make(f"rmab/{id}").unwrapped
        env.reset(seed=1)
        found[id] = future(env)
    return found


def write_files(folder):
    """A sample of each version of each format, as the commands write it. Each is named after its format."""

    def rmab(line):
        subprocess.run([sys.executable, "-m", "baselines.cli", *line.split()], cwd=folder, check=True)

    from rmab_envs.data import Scenario

    Scenario("Engagement", {"n_arms": 3, "budget": 1, "horizon": 6}).save(folder / "scenario.json")
    Scenario("EVCharging", REPLAY).save(folder / "scenario-replay.json")
    rmab("train scenario.json --algo qwi --steps 500 --out agent.zip")
    rmab("compare scenario.json --agents whittle --episodes 5 --plain --out results-plain.json")
    rmab("compare scenario.json --agents whittle,agent.zip --episodes 5 --out results-luck.json")
    rmab("compare scenario-replay.json --agents llf --out results-replay.json")
    for log in folder.glob("*.csv"):
        log.unlink()


def pickles(folder):
    """Environments in mid-episode, single and vector, and an evaluation. Returns what each must give."""
    import gymnasium as gym

    from baselines import evaluate

    envs = {id: gym.make(f"rmab_envs:rmab/{id}") for id in PICKLED}
    envs["vector"] = gym.make_vec("rmab/EVCharging-v0", 3, n_arms=6)
    envs["replay"] = gym.make("rmab/EVCharging-v0", **REPLAY | {"cost": [0.5] * 30})
    for name, env in envs.items():
        env.reset(seed=1)
        future(env)
        env.step(np.ones(env.action_space.shape))
        # Gymnasium's wrappers are Gymnasium's to keep readable.
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(env.unwrapped))
    result = evaluate("llf", "EVCharging-v0", 5, seed=2)
    (folder / "evaluation.pickle").write_bytes(pickle.dumps(result))
    return {
        "futures": {name: future(env) for name, env in envs.items()},
        "evaluation": [result.mean, result.stderr, result.seed, float(result.totals["served"].sum())],
    }


def describe(folder):
    """Write the record of the packages in the current folder."""
    found, root = modules(), Path.cwd()
    assert all(Path(module.__file__).is_relative_to(root) for module in found.values())
    folder.mkdir()
    record = {
        "modules": {name: defined_names(module) for name, module in found.items()},
        "signatures": {path: signature(path) for path in public_names() if exists(path)},
        "flags": flags(),
        "numpy": np.__version__,
        "episodes": episodes(),
        **pickles(folder),
    }
    write_files(folder)
    parts = (
        f'"{key}": {{\n' + ",\n".join(f"  {json.dumps({name: item})[1:-1]}" for name, item in value.items()) + "\n}"
        if isinstance(value, dict)
        else json.dumps({key: value})[1:-1]
        for key, value in record.items()
    )
    (folder / "record.json").write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")


def main(commit):
    with tempfile.TemporaryDirectory() as export:
        archive = Path(export) / "release.tar"
        subprocess.run(["git", "archive", "--output", archive, commit], cwd=HERE.parents[1], check=True)
        with tarfile.open(archive) as files:
            files.extractall(export, filter="data")
        code = f"import record; record.describe(record.HERE / {commit!r})"
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([export, str(HERE)])}
        subprocess.run([sys.executable, "-c", code], cwd=export, env=environment, check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
