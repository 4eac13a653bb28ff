"""Each agent's share of the optimum at JPL, in the simulator and on held-out days, for docs/replay.md.

    python benchmarks/replay.py FOLDER

FOLDER holds the published files, as `RMAB_DATA` does for the tests.
"""

import argparse
import tempfile
from pathlib import Path

from publish import ROOT, publish, table

from baselines import evaluate, hindsight_bound, upper_bound
from baselines.cli import main as rmab
from baselines.evaluation import statistics
from baselines.learning import load_agent, train
from rmab_envs.data import fit_scenario, read_charging_log, read_series

AGENTS = ("ppo-shared", "mpc", "lagrangian-smoothed", "whittle", "lllp", "llf", "edf", "random")
STEPS, EPISODES = 300_000, 300


def share(estimate: statistics.Estimate) -> str:
    return f"{estimate.value:.2%} ± {100 * estimate.margin:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder, where = parser.parse_args().folder, {"NODE": "NP15SLAK_5_N001", "LMP_TYPE": "LMP"}
    prices = read_series(folder / "prices/caiso_oasis_PRC_LMP_DAM_2019-02.csv", "MW", where=where)
    log = read_charging_log(folder / "charging/acn_jpl_2019-05_2019-08.csv.gz")
    fit, rows = fit_scenario(prices, log=log, test_share=0.25), []
    simulated, held_out = fit.scenario.model(), fit.test.model()
    bound, optima = upper_bound(simulated), hindsight_bound(held_out, held_out.replayed).returns
    with tempfile.TemporaryDirectory() as scratch:
        trained = train(fit.train, AGENTS[0], Path(scratch, "agent.zip"), STEPS).path
        for name in AGENTS:
            agents = [load_agent(trained, each) if name == AGENTS[0] else name for each in (simulated, held_out)]
            drawn, real = evaluate(agents[0], simulated, EPISODES, luck=True), evaluate(agents[1], held_out)
            ratio = real.mean / optima.mean()  # its interval is that of a ratio of means, by the delta method
            estimates = (
                statistics.Estimate(*(value / bound for value in drawn.sample.estimate)),
                statistics.mean(ratio + (real.returns - ratio * optima) / optima.mean()),
            )
            rows.append([f"`{name}`", *map(share, estimates)])
            print(*rows[-1], flush=True)
        test, shown = fit.save(Path(scratch, "site.json"))[-1], f"ppo-shared={trained},mpc,lagrangian-smoothed,llf"
        rmab(["compare", str(test), "--agents", shown, "--plot", str(ROOT / "docs/figures/replay.png")])
    headings = ["Agent", f"Simulator, {EPISODES} episodes", f"{held_out.replayed} held-out days"]
    method = f"Time steps are an hour. `ppo-shared` is one run of {STEPS:,} steps on the earlier days."
    publish("replay.md", "replay", f"{table(headings, rows)}\n\n{method}")


if __name__ == "__main__":
    main()
