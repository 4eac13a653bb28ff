"""The single multiplier that minimises a convex, piecewise linear dual, by Kelley's cutting planes.

The next trial is where the tangents on either side of the minimum cross. With finitely many pieces, that ends exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from rmab_envs import moved

_MAX_TRIALS = 200  # far more than a search needs, unless rounding keeps it from ending


class Tangent(NamedTuple):
    multiplier: float
    value: float
    slope: float  # the budget that the best policy under this multiplier leaves unspent
    policy: Any = None  # whatever the caller wants back


def best_multiplier(
    tangent: Callable[[float], Tangent], step: float, signed: bool, budget: float, flat: float, precision: float
) -> tuple[Tangent, list[tuple[float, Tangent]]]:
    """The lowest point, and the shares in which to mix the policies around it so as to spend the `budget`.

    The search begins at 0, by steps of about `step`, and goes below 0 only if `signed`. A slope up to `flat` is zero.
    It stops when no point can be lower by more than the relative `precision`.
    """
    low = high = tangent(0.0)
    while high.slope < -flat:
        low, high = high, tangent(step)
        step *= 4
    while low.slope > flat and signed:
        low, high = tangent(-step), low
        step *= 4
    best = min(low, high, key=lambda point: point.value)
    for _ in range(_MAX_TRIALS):
        if not (low.slope < -flat and high.slope > flat):
            best = high if abs(high.slope) <= flat else low
            return best, [(1.0, best)]
        rise = high.value - high.slope * high.multiplier - low.value + low.slope * low.multiplier
        crossing = rise / (low.slope - high.slope)
        floor = low.value + low.slope * (crossing - low.multiplier)
        if not low.multiplier < crossing < high.multiplier:
            break
        best = tangent(crossing)
        if best.value - floor <= precision * (abs(floor) + abs(crossing) * budget):
            break
        low, high = (best, high) if best.slope < 0 else (low, best)
    share = high.slope / (high.slope - low.slope)
    return best, [(share, low), (1 - share, high)]


__getattr__ = moved.attributes(__name__, renamed={"best_tax": "best_multiplier"})
