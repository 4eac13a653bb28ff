"""A cached kernel is used only if it is whole, and all that it was built from is the same."""

import importlib
import os
import pkgutil
import sys
import types

import numba
import numpy as np
import pytest
from support import make, python

import baselines.agents
import baselines.solvers
import rmab_envs
from rmab_envs.core import intrinsics, portable
from rmab_envs.core.compiled import _LINKED, compiled

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]

HELPER = """
from collections import namedtuple
import numpy as np
from rmab_envs.core.compiled import inlined

Pair = namedtuple("Pair", "first second")
SCALE, TABLE = 2, np.array([1, 2])

@inlined
def twice(x):
    return SCALE * x + TABLE[0:][0] + 0
"""
KERNEL = """
import cached_helper
from rmab_envs.core.compiled import kernel

@kernel
def total(pair):
    return cached_helper.twice(pair.first)
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports the kernel afresh, and gives its result and whether it came from the cache."""
    (tmp_path / "cached_helper.py").write_text(HELPER)
    (tmp_path / "cached_kernel.py").write_text(KERNEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))

    def result():
        module = importlib.import_module("cached_kernel")
        try:
            return module.total(module.cached_helper.Pair(10, 20)), bool(module.total.stats.cache_hits)
        finally:
            del sys.modules["cached_kernel"], sys.modules["cached_helper"]

    assert [result(), result()] == [(21, False), (21, True)]
    return result


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("+ 0", "+ 5", 26),
        ("= 2,", "= 3,", 31),
        ("[1, 2]", "[4, 2]", 24),
        ("first second", "second first", 41),
        ("[0:]", "[1:]", 22),
    ],
)
def test_a_change_in_another_file_takes_effect(load, tmp_path, old, new, expected):
    (tmp_path / "cached_helper.py").write_text(HELPER.replace(old, new))
    assert [load(), load()] == [(expected, False), (expected, True)]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("spoil", [lambda data: b"", lambda data: data[:-200] + bytes(100) + data[-100:]])
def test_a_corrupt_entry_is_compiled_again_and_mended(load, tmp_path, pattern, spoil):
    (path,) = tmp_path.rglob(f"cached_kernel{pattern}")
    path.write_bytes(spoil(path.read_bytes()))
    assert [load(), load()] == [(21, False), (21, True)]


@pytest.mark.parametrize(
    ("broken", "error", "message"),
    [
        ("IndexDataCacheFile._save_data", OSError("No space left"), "No space left. Set NUMBA_CACHE_DIR"),
        ("IndexDataCacheFile.load", TypeError("new arguments"), "TypeError: new arguments"),
        ("CompileResultCacheImpl.rebuild", TypeError("new arguments"), "TypeError: new arguments"),
        ("FunctionCache", AttributeError("gone"), "AttributeError: gone"),
    ],
)
def test_a_cache_that_fails_is_done_without_and_said_once(load, tmp_path, monkeypatch, broken, error, message):
    def fail(*arguments):
        raise error

    (tmp_path / "cached_helper.py").write_text(HELPER.replace("+ 0", "+ 1"))
    monkeypatch.setattr(f"numba.core.caching.{broken}", fail)
    with pytest.warns(UserWarning, match=f"are not cached.*{message}") as said:
        assert [load(), load()] == [(22, False), (22, False)]
    assert len(said) == 1


def test_a_value_that_the_key_cannot_describe_is_named(load, tmp_path):
    helper = HELPER.replace("@inlined", "from numba.extending import register_jitable\n@register_jitable")
    (tmp_path / "cached_helper.py").write_text(helper)
    with pytest.warns(UserWarning, match="cannot tell whether <function twice"):
        assert load() == (21, False)


def test_every_kernel_of_ours_has_a_key():
    for package in (rmab_envs, baselines.solvers, baselines.agents):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not found.name.startswith(("rmab_envs.sb3", "rmab_envs.data")):
                importlib.import_module(found.name)
    ours = [module for name, module in sys.modules.items() if name.startswith(("rmab_envs.", "baselines."))]
    kernels = {value for module in ours for value in vars(module).values() if numba.extending.is_jitted(value)}
    keys = {kernel._cache._key((), kernel.targetctx.codegen()) for kernel in kernels}
    assert len(keys) == len(kernels) > 50


def test_the_portable_operations_pass_the_trial_of_the_intrinsics():
    names = [name for name in intrinsics.trial.__code__.co_names if hasattr(portable, name) and name != "np"]
    assert len(names) == 6
    operations = {name: numba.njit(getattr(portable, name)) for name in names}
    trial = types.FunctionType(intrinsics.trial.__code__, {"np": np, **operations})
    assert numba.njit(trial)(np.arange(32, dtype=np.int64))


OTHER_NUMBA = """
import warnings
import gymnasium as gym, numba, numba.core.caching, numba.core.codegen, numba.np.arrayobj, pytest

with warnings.catch_warnings(record=True) as said:
    with pytest.MonkeyPatch.context() as patch:
        {change}
        import rmab_envs.core.compiled
    env = gym.make("rmab/ServiceDeferral-v0")
    env.reset(seed=0)
    print([env.step([0.0])[1] for _ in range(3)], *(each.message for each in said), sep="\\n")
"""
NEWER = "patch.setattr(numba, 'version_info', numba.version_info._replace(minor=999))"


@pytest.mark.parametrize(
    ("change", "remarks"),
    [
        (NEWER, []),
        (f"{NEWER}; patch.delattr(numba.core.cgutils, 'pointer_add')", ["kernels run slower"]),
        (
            "patch.delattr(numba.core.codegen, 'JITCodeLibrary'); patch.delattr(numba.np.arrayobj, 'populate_array')",
            ["kernels compile slower", "kernels run slower"] if _LINKED else ["kernels run slower"],
        ),
    ],
    ids=["newer", "other insides", "missing names"],
)
def test_another_numba_plays_the_same_episodes(tmp_path, change, remarks):
    code = OTHER_NUMBA.format(change=change)
    rewards, *said = python(code, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}).splitlines()
    env = make("ServiceDeferral-v0")
    env.reset(seed=0)
    assert rewards == str([env.step([0.0])[1] for _ in range(3)])
    assert [line.partition(" with numba")[0] for line in said] == remarks


def test_a_disabled_compiler_is_named():
    code = """
import gymnasium as gym
try:
    gym.make("rmab_envs:rmab/Tabular-v0").reset()
except RuntimeError as error:
    print(error)
"""
    assert "unset NUMBA_DISABLE_JIT" in python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_of_the_compiler(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    double = compiled(eval(compile("lambda x: 2 * x", f"<{terminal}>", "eval")))
    with pytest.warns(UserWarning, match="only a kernel that is defined in a file can be cached"):
        assert double(4) == 8
    assert ("compiling" in capsys.readouterr().err) == terminal
    assert (double(5), capsys.readouterr().err) == (10, "")


def test_a_key_does_not_depend_on_the_order_of_a_set():
    code = (
        "from baselines.solvers.induction_kernels import backward as k; print(k._cache._key((), k.targetctx.codegen()))"
    )
    assert len({python(code, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "147"}) == 1
