import os

import pytest
from hypothesis import HealthCheck, settings

# The tests run side by side, so a linear-algebra thread for each core would only get in the way.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=500)
settings.load_profile("quick")


@pytest.fixture
def own_registry(monkeypatch):
    """The ids and agents that a test registers are forgotten afterwards."""
    import gymnasium as gym  # here, since NumPy reads the number of threads when it is imported

    from baselines.families import catalogue
    from rmab_envs import packages, registry

    before = set(gym.registry)
    for module, name in ((registry, "_REGISTERED"), (catalogue, "_REGISTERED"), (packages, "_REMEMBERED")):
        monkeypatch.setattr(module, name, {})
    yield
    for id in set(gym.registry) - before:
        del gym.registry[id]
