"""Measures how often the 95% intervals over training seeds hold the truth, and writes the table to docs/leaderboard.md.

python benchmarks/intervals.py
"""

import numpy as np
from publish import publish, table

from baselines.evaluation.adjustment import Sample

TRIALS = 4000
EPISODES = 30
SEEDS = (2, 3, 5, 10, 20)
DISTRIBUTIONS = {  # of a seed's mean return; each has the mean 0
    "normal": lambda rng, size: rng.normal(size=size),
    "exponential": lambda rng, size: 1 - rng.exponential(size=size),
    "lognormal, σ = 1": lambda rng, size: np.exp(0.5) - rng.lognormal(size=size),  # noqa: RUF001
    "one seed in five fails, by 5 σ": lambda rng, size: rng.normal(size=size) + 1 - 5 * (rng.random(size) < 0.2),  # noqa: RUF001
}


def coverage(distribution, seeds, cautious):
    """How often the interval holds the truth: for a mean, a difference from a baseline, and one from a learner."""
    rng = np.random.default_rng(seeds)

    def sample(means, episodes):
        return Sample(means[:, None] + episodes + rng.normal(0, 0.3, (len(means), EPISODES)), cautious=cautious)

    held = []
    for _ in range(TRIALS):
        episodes = rng.normal(size=EPISODES)
        means = distribution(rng, (2, seeds))
        ours = sample(means[0], episodes)
        found = [ours.estimate, ours.less(sample(np.zeros(1), episodes)), ours.less(sample(-means[1], episodes))]
        held.append([low <= 0 <= high for _, low, high in found])
    return np.mean(held, axis=0)


def main() -> None:
    rows = []
    for name, distribution in DISTRIBUTIONS.items():
        rows.append([name])
        for cautious in (False, True):
            least = np.min([coverage(distribution, seeds, cautious) for seeds in SEEDS], axis=0)
            rows[-1] += [f"{least[0]:.1%}", f"{least[1:].min():.1%}"]
    headings = ["Seeds are", "Student: mean", "Student: difference", "Cautious: mean", "Cautious: difference"]
    publish("leaderboard.md", "coverage", table(headings, rows))


if __name__ == "__main__":
    main()
