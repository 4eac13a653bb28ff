"""Measures what the trial of other spreads gains for lagrangian-smoothed, and writes the table to docs/agents.md.

python benchmarks/smoothing.py
"""

import numpy as np
from publish import publish, table

from baselines import agents_for, ceiling, evaluate
from baselines.agents import smoothing
from rmab_envs import SCENARIOS
from rmab_envs.registry import make_model

EPISODES = 2000


def main() -> None:
    rows, tried = [], 0
    for id in SCENARIOS:
        model = make_model(id)
        if "lagrangian-smoothed" not in agents_for(model):
            continue
        tried += 1
        usual = smoothing.usual_prices(model)
        if np.array_equal(smoothing.prices(model), usual):
            continue
        agents = (smoothing.agent(model, usual), "lagrangian-smoothed", "random")
        without, chosen, random = (evaluate(agent, model, EPISODES, luck=True) for agent in agents)
        gain = (chosen.estimate - without.estimate) / (ceiling(model).value - random.estimate)
        returns = [f"{each.estimate:.2f} ± {np.ptp(each.estimate_interval) / 2:.2f}" for each in (without, chosen)]
        rows.append([f"`{id}`", *returns, f"{gain:.3f}"])
    rows.append([f"The other {tried - len(rows)} ids", "", "the same policy", "0"])
    publish("agents.md", "trial", table(["Id", "Return without the trial", "With it", "Gain in score"], rows))


if __name__ == "__main__":
    main()
