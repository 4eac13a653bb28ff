"""Holds our policies against the papers', on paired episodes, and writes the tables to docs/agents.md.

python benchmarks/policies.py
"""

from experiments.sweep import gain, percent
from publish import publish, table

from baselines import agents_for, evaluate, upper_bound
from baselines.compare.leaderboard.protocol import STANDARD
from baselines.evaluation import seeds
from rmab_envs.registry import make_model

OURS = ("lagrangian-smoothed", "rollout")
NEITHER = ("random", "lp-update", "mpc", "optimal")


def against(id: str, agent: str, other: str, episodes: int) -> list[str]:
    model = make_model(id)
    found = gain(*(evaluate(name, model, episodes).returns for name in (agent, other)))
    return [f"`{id}`", f"`{agent}`", f"`{other}`", f"{episodes:,}", percent(found)]


def best_of_each(id: str, episodes: int) -> list[str]:
    """Each side's best is chosen on other episodes than those that compare them."""
    model = make_model(id)
    names = agents_for(model)
    sides = ([name for name in names if name in OURS] or ["optimal"], [n for n in names if n not in OURS + NEITHER])
    ours, theirs = (max(side, key=lambda n: evaluate(n, model, episodes, seeds.VALIDATION).mean) for side in sides)
    found = gain(*(evaluate(name, model, 2 * episodes).returns for name in (ours, theirs)))
    bounds = [f"{upper_bound(model, method):.2f}" for method in ("paper", "tightest")]
    return [f"`{id}`", f"`{ours}`", f"`{theirs}`", percent(found), *bounds]


def main() -> None:
    rows = [
        against("EVChargingLight-v0", "lagrangian-smoothed", "lagrangian", 100_000),
        against("DeadlineSchedulingVolatile-v0", "lagrangian-smoothed", "whittle", 2000),
        against("CapacityServer-v0", "rollout", "optimal", 100_000),
        against("CapacityServer-v0", "capacity-index", "optimal", 100_000),
        against("EVCharging-v0", "lp-update", "lagrangian", 500),
        against("EVChargingLight-v0", "lp-update", "lagrangian", 500),
    ]
    publish("agents.md", "pairs", table(["Scenario", "Agent", "Against", "Episodes", "Difference"], rows))
    rows = [best_of_each(*item) for item in STANDARD.episodes.items()]
    headings = ["Scenario", "Our best", "The papers' best", "Difference", "Paper's bound", "Our bound"]
    publish("agents.md", "best", table(headings, rows))


if __name__ == "__main__":
    main()
