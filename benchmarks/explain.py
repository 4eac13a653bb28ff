"""Measures the time and the memory of `explain` against `evaluate` with luck, and draws the manual's figure.

python benchmarks/explain.py

It writes the table in docs/explaining.md, and docs/figures/explanation.png.
"""

import io
import tracemalloc
from collections.abc import Callable

from publish import ROOT, hardware, publish, table
from timing import race, timed

from baselines import AgentLike, evaluate, explain, make_agent
from rmab_envs.core.model import Model
from rmab_envs.files import write_atomically
from rmab_envs.registry import make_model

EPISODES = 200
FEW, MANY = 5_000, 100_000  # episodes, for the memory. Both fill whole blocks.
ROUNDS, COLD_ROUNDS = 15, 3


def one_at_a_time(model: Model) -> AgentLike:
    return lambda obs: model.split(obs)["work"]


def named(name: str) -> Callable[[Model], AgentLike]:
    return lambda model: make_agent(name, model)


CASES = [
    ("EVChargingPeak-v0", "`whittle`", named("whittle")),
    ("EVChargingPeak-v0", "a Python function", one_at_a_time),
    ("DeadlineSchedulingHard-v0", "`llf`", named("llf")),
    ("TaskQueueDeep-v0", "`myopic`", named("myopic")),
    ("CapacityServerLarge-v0", "`gittins`", named("gittins")),
    ("Maintenance-v0", "`whittle`", named("whittle")),
]


def time_ratios(id: str, build: Callable[[Model], AgentLike]) -> list[float]:
    """The cost of the gap alone; with the tables; with the baseline on new episodes; and of a first call."""
    model = make_model(id)
    agent = build(model)
    seeds = iter(range(EPISODES, 10**9, EPISODES))

    def with_tables(agent: AgentLike, model: Model, seed: int = 0) -> object:
        report = explain(agent, model, EPISODES, seed)
        return report.by_step, report.by_state, report.by_cause

    def first(call: Callable[[AgentLike, Model], object]) -> None:
        fresh = make_model(id)
        call(build(fresh), fresh)

    def plain(agent: AgentLike, model: Model) -> object:
        return evaluate(agent, model, EPISODES, luck=True).estimate_interval

    reference, alone, remembered = race(
        timed(lambda: plain(agent, model)),
        timed(lambda: explain(agent, model, EPISODES).gap_interval),
        timed(lambda: with_tables(agent, model)),
        rounds=ROUNDS,
    )
    again, anew = race(
        timed(lambda: plain(agent, model)), timed(lambda: with_tables(agent, model, next(seeds))), rounds=ROUNDS
    )
    cold_reference, cold = race(timed(lambda: first(plain)), timed(lambda: first(with_tables)), rounds=COLD_ROUNDS)
    return [alone / reference, remembered / reference, anew / again, cold / cold_reference]


def peak_memory(episodes: int) -> int:
    model = make_model("EVChargingPeak-v0")
    agent = make_agent("whittle", model)
    explain(agent, model, 1, baseline=None)
    tracemalloc.start()
    explain(agent, model, episodes, baseline=None, num_threads=1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def main() -> None:
    rows = [[f"`{id}`", agent, *(f"{ratio:.1f}" for ratio in time_ratios(id, build))] for id, agent, build in CASES]
    headings = ["Id", "Agent", "The gap", "With all tables", "And the baseline played", "First call"]
    few, many = peak_memory(FEW), peak_memory(MANY)
    memory = f"The peak memory for {MANY:,} episodes is {many / few:.2f} times that for {FEW:,}."
    text = f"{table(headings, rows)}\n\n{memory} Measured on {hardware()}."
    print(text)
    publish("explaining.md", "cost", text)

    picture = io.BytesIO()
    explain("llf", "EVChargingPeak-v0").plot().savefig(picture, format="png", dpi=130)
    write_atomically(ROOT / "docs" / "figures" / "explanation.png", picture.getvalue())


if __name__ == "__main__":
    main()
