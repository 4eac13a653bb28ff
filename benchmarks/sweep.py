"""Times a sweep against a warm `rmab compare`, each as a whole process, and writes the ratio to docs/comparing.md.

python benchmarks/sweep.py
"""

import subprocess
import sys
import time

from publish import hardware, publish

COMPARE = ["compare"]
SWEEP = ["sweep", "Engagement", "--vary", "n_arms=10,100,1000", "--agents", "whittle,lagrangian,myopic"]
RUNS = 3


def seconds(arguments: list[str]) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "baselines.cli", *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    pairs = [(seconds(COMPARE), seconds(SWEEP)) for _ in range(1 + RUNS)][1:]  # the first compiles
    compare, sweep = map(min, zip(*pairs, strict=True))
    text = f"That sweep takes {sweep:.1f} s, or {sweep / compare:.1f} times a warm `rmab compare`, on {hardware()}."
    publish("comparing.md", "time", text)


if __name__ == "__main__":
    main()
