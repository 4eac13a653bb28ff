"""Trainings that share a process do not share their draws."""

from concurrent.futures import ThreadPoolExecutor

from support import make

from baselines.learning import train


def test_a_seed_trains_the_same_agent_beside_another_thread(tmp_path):
    env = make("Tabular-v0", n_arms=3, budget=1, horizon=5)

    def curve(name):
        return train(env, "ppo-shared", tmp_path / f"{name}.zip", steps=2048, seed=0).curve

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(curve, "ab")
    assert first == second == curve("alone")
