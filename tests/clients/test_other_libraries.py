"""Other RL libraries work unchanged. `make test-clients` installs them, and runs this."""

import os
import re
import sys

import gymnasium as gym
import pytest
from omegaconf import OmegaConf
from support import ROOT, output

from baselines import evaluate


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/clients/*.py")), ids=lambda path: path.stem)
def test_an_example_plays_and_is_evaluated(script, tmp_path):
    environment = os.environ | {"HOME": str(tmp_path), "RAY_USAGE_STATS_ENABLED": "0"}
    assert re.search(r"Evaluation\(mean=-?\d", output(sys.executable, script, cwd=tmp_path, env=environment))


def test_omegaconf_values_are_arguments():
    groups = [{"n_arms": 4, "jobs": [[3, 1, 1]]}, {"n_arms": 2}]
    arguments = {"cost": [0.2, 0.4, 0.9, 0.1], "groups": groups, "penalty": [0, 0.5]}
    env, plain = (gym.make("rmab/EVCharging-v0", **each) for each in (OmegaConf.create(arguments), arguments))
    assert (evaluate("llf", env, 5).returns == evaluate("llf", plain, 5).returns).all()
    assert env.spec.to_json() == plain.spec.to_json()
