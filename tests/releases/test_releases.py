"""A program written against a release keeps working. `record.py` wrote each folder here from a released commit."""

import functools
import importlib
import json
import pickle
import pkgutil

import gymnasium as gym
import numpy as np
import pytest
import record

from baselines import evaluate
from baselines.compare.results import load_results
from baselines.learning import load_agent
from rmab_envs.data import load_scenario

pytestmark = pytest.mark.parametrize(
    "release", sorted(path.parent for path in record.HERE.glob("*/record.json")), ids=lambda folder: folder.name
)


@functools.cache
def recorded(release):
    return json.loads((release / "record.json").read_text())


def test_every_module_imports_and_a_name_that_moved_is_found_where_it_was(release):
    before = recorded(release)["modules"]
    old = {home: importlib.import_module(home) for home in before}
    now = {name: set(record.defined_names(module)) for name, module in record.modules().items()}
    # A name is in a new place if a module defines it that did not, under its present name or an earlier one.
    had = {home: set(before.get(home, ())) for home in now}
    for home, module in old.items():
        had.get(module.__name__, set()).update(before[home])
    arrived = {name for home, names in now.items() for name in names - had[home] if name[0] != "_"}
    lost = [f"{home}:{name}" for home in before for name in arrived & set(before[home]) if not hasattr(old[home], name)]
    assert lost == []


# Their defaults hold, but where a log proves 7 kW wrong, or a replay has its own number of windows.
FROM_THE_DATA = ("power_kw", "--power", "episodes")


def breaks(old, new):
    """Whether a call that fitted the parameters `old` could fail, or mean something else, under `new`."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        now_place, now_kind, now_default = by_name.pop(name, (None, None, None))
        if now_kind not in (kind, None if kind.startswith("VAR") else "POSITIONAL_OR_KEYWORD") or now_kind is None:
            return True
        if kind.startswith("POSITIONAL") and now_place != place:
            return True
        if (
            default not in (None, now_default)
            and not default.startswith("<function")
            and not (name in FROM_THE_DATA and now_default == "None")
        ):
            return True
    return any(default is None and not kind.startswith("VAR") for _, kind, default in by_name.values())


def test_every_call_that_fitted_a_public_name_still_does(release):
    for path, old in recorded(release)["signatures"].items():
        value = pkgutil.resolve_name(path)
        assert old is None or not breaks(old, record.parameters(value)), path


def test_no_name_leaves_the_list_of_public_names(release):
    promised = set(recorded(release)["signatures"])
    if release.name == "3cf84b6":  # it had no list, and its record holds every member of each class
        promised = {path for path in promised if "." not in path.partition(":")[2]}
    assert promised <= set(record.public_names())


def test_every_command_keeps_its_flags(release):
    now = record.flags()
    for command, old in recorded(release)["flags"].items():
        for flag, details in old.items():
            free = ["repeats"] * (not details["repeats"]) + ["default"] * (flag in FROM_THE_DATA)
            assert now[command][flag] | {key: details[key] for key in free} == details, (command, flag)
        assert not any(details["required"] for flag, details in now[command].items() if flag not in old), command


def unpickled(release, name):
    if np.lib.NumpyVersion(np.__version__).major < np.lib.NumpyVersion(recorded(release)["numpy"]).major:
        pytest.skip("NumPy does not read the pickles of its later major versions")
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def test_a_pickled_environment_goes_on_with_its_episode(release):
    for name, expected in recorded(release)["futures"].items():
        assert record.future(unpickled(release, name)) == pytest.approx(np.array(expected)), name


def test_a_pickled_evaluation_keeps_its_figures(release):
    result = unpickled(release, "evaluation")
    found = [result.mean, result.stderr, result.seed, result.totals["served"].sum()]
    assert found == pytest.approx(recorded(release)["evaluation"])
    assert "episodes=5" in repr(result)


def since_the_second(release):
    if release.name == "3cf84b6":
        pytest.skip("the first release's episodes are pinned in tests/envs, and its files are in tests/samples")


def test_every_id_plays_the_same_episode(release):
    since_the_second(release)
    for id, expected in recorded(release)["episodes"].items():
        env = gym.make(f"rmab/{id}").unwrapped
        env.reset(seed=1)
        assert record.future(env) == pytest.approx(np.array(expected)), id


def test_every_stored_file_opens_whole(release, tmp_path):
    since_the_second(release)
    for pattern, load in (("scenario*.json", load_scenario), ("results*.json", load_results)):
        paths = list(release.glob(pattern))
        assert paths
        for path in paths:
            load(path).save(tmp_path / path.name)
            assert json.loads((tmp_path / path.name).read_text()) == json.loads(path.read_text())


def test_the_stored_agent_earns_its_stored_returns(release):
    since_the_second(release)
    model = load_scenario(release / "scenario.json").model()
    (result,) = load_results(release / "results-luck.json").scenarios
    (entry,) = (each for each in result.entries if each.name == "agent.zip")
    found = evaluate(load_agent(release / "agent.zip", model), model, result.episodes, result.seed)
    assert found.returns == pytest.approx(entry.returns[0])
