"""The built wheel works with its declared dependencies alone, from an empty folder, where nothing is writable."""

import os
import shutil
import sys
import venv

import pytest
from support import ROOT, output, python

pytestmark = pytest.mark.slow

WINDOWS = sys.platform == "win32"


def test_the_wheel_in_a_clean_environment(tmp_path):
    output(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    venv.create(tmp_path / "venv", symlinks=not WINDOWS)
    tools, empty = tmp_path / "venv" / ("Scripts" if WINDOWS else "bin"), tmp_path / "empty"
    empty.mkdir()
    install = ["install", "--no-compile", *tmp_path.glob("*.whl")]
    output(sys.executable, "-m", "pip", "--python", tmp_path / "venv", *install, cwd=empty)
    marked = tmp_path.glob("venv/**/site-packages/*/py.typed")
    installed = {path.relative_to(path.parents[1]).as_posix() for path in marked}
    assert {"rmab_envs/py.typed", "baselines/py.typed"} <= installed
    assert "torch/py.typed" not in installed

    (empty / "prices.csv").write_text("time,price\n" + "".join(f"2024-01-15 {h}:00,{40 + h}\n" for h in range(24)))
    output(tools / "rmab", "fit", "--prices", "prices.csv", cwd=empty)
    assert "lagrangian" in output(tools / "rmab", "compare", "site.json", "--episodes", 10, cwd=empty)
    output(tools / "rmab", "leaderboard", "--quick", "--scenarios", "EVCharging", cwd=empty)
    assert "<table>" in (empty / "leaderboard" / "index.html").read_text(encoding="utf-8")


@pytest.mark.skipif(WINDOWS, reason="there the user's cache folder does not follow HOME")
def test_compiled_code_is_cached_and_an_install_without_room_for_it_still_works(tmp_path):
    shutil.copytree(ROOT / "rmab_envs", tmp_path / "rmab_envs", ignore=shutil.ignore_patterns("__pycache__"))
    code = """
import gymnasium as gym, rmab_envs, warnings
warnings.showwarning = lambda message, *details: print(message)
from rmab_envs.deferral.kernel import step
env = gym.make("rmab/ServiceDeferral-v0")
env.reset(seed=0)
env.step([0.0])
print(len(step.stats.cache_hits))
"""
    blocked = tmp_path / "blocked"  # a file where a folder is wanted stops root too
    blocked.touch()
    environment = {"PATH": os.environ["PATH"], "HOME": str(blocked)}
    markers = [folder / "__pycache__" for folder in tmp_path.glob("rmab_envs/**/")]
    for marker in markers:
        marker.touch()
    warning, hits = python(code, cwd=tmp_path, env=environment).splitlines()
    assert "are not cached" in warning
    assert "NUMBA_CACHE_DIR" in warning
    assert hits == "0"
    for marker in markers:
        marker.unlink()
    assert [python(code, cwd=tmp_path, env=environment) for _ in range(2)] == ["0", "1"]
