"""The two papers with hidden state: Iannello, Simeone and Spagnolini, and Ayesta, Erausquin and Jacko."""

from matplotlib.figure import Figure

from baselines import evaluate, optimal_value
from baselines.evaluation import statistics
from experiments.sweep import Claim, Claims, Sweep, draw, percent
from rmab_envs.registry import make_model


def queues(figure: Figure, quick: bool) -> Claims:
    capacities, axes, gaps = [1, 2] if quick else list(range(1, 11)), figure.subplots(), {}
    most = 3 / (1 - 0.95)
    for number, ratio in enumerate((1, 3, 10)):
        site = {"n_arms": 3 * ratio, "horizon": 20 if quick else 400}
        sweep = Sweep(
            "TaskQueue-v0", capacities, lambda c, s=site: s | {"queue_capacity": c}, ["myopic"], 20 if quick else 5000
        )
        axes.plot(capacities, [bound / most for bound in sweep.bounds], f"C{number}--", label=f"bound, M/K = {ratio}")
        draw(
            axes, capacities, [statistics.mean(run / most) for run in sweep.returns("myopic")], f"myopic, M/K = {ratio}"
        )
        gaps[ratio] = sweep.gains("myopic", sweep.bounds)
    axes.set(xlabel="capacity of a queue", ylabel="throughput, as a share of K / (1 - β)")
    small = min(*gaps[1], *(found[0] for found in gaps.values()))
    yield Claim("`myopic` is near the bound (5%) if C or M/K is 1", f"at worst {percent(small)}", small.value > -5)
    yield Claim(
        "The gap is wider for larger C and M/K",
        "; ".join(f"M/K = {ratio}: {sweep.ends(gaps[ratio])}" for ratio in (3, 10)),
        all(gaps[ratio][-1].high < gaps[ratio][0].low for ratio in (3, 10)),
        "With many deep queues, three busy ones are nearly always at hand, and both figures approach 1.",
    )


def server(figure: Figure, quick: bool) -> Claims:
    printed = {1: {"gittins": 53.35, "capacity-index": 52.3}, 2: {"gittins": 11.25, "capacity-index": 11.25}}
    why = "Once job 2 has not finished in nine steps, the tenth goes to job 1."
    for (number, figures), axes in zip(printed.items(), figure.subplots(1, 2), strict=True):
        model, title = make_model(f"CapacityServerScenario{number}-v0"), f"Scenario {'I' * number}"
        names, best = ["gittins", "capacity-index", "rollout"], -optimal_value(model)
        times = {name: statistics.mean(-evaluate(name, model, 100 if quick else 100_000).returns) for name in names}
        axes.axhline(best, color="k", linestyle="--", linewidth=1, label="the optimum")
        draw(axes, names, list(times.values()), "simulated", linestyle="none", markersize=6)
        axes.plot(list(figures), list(figures.values()), "x", color="C3", zorder=3, label="printed")
        axes.set(title=title, ylabel="mean completion time", xlim=(-0.5, 2.5))
        for name, time in figures.items():
            ours = times[name]
            holds = abs(ours.value - time) < 2 * ours.margin
            yield Claim(f"{title}: `{name}` takes {time}", f"{ours.value:.2f} ± {ours.margin:.2f}", holds, why)
        claimed = {1: 52.3, 2: 9.75}[number]
        yield Claim(f"{title}: the optimum is {claimed}", f"{best:.2f}, exactly", abs(best - claimed) < 0.005, why)
