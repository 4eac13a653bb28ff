"""The single tax that minimises a convex, piecewise linear dual. Intersecting its tangents ends exactly."""

from collections.abc import Callable
from typing import Any, NamedTuple

_TANGENTS = 200  # far more than a search needs, unless rounding keeps it from ending


class Tangent(NamedTuple):
    tax: float
    value: float
    slope: float  # the budget that the best policy under this tax leaves unspent
    policy: Any = None


def best_tax(
    tangent: Callable[[float], Tangent], step: float, signed: bool, budget: float, flat: float, precision: float
) -> tuple[Tangent, list[tuple[float, Tangent]]]:
    """The lowest point, and the shares in which to mix the policies around it so as to spend the `budget`.

    The search begins at 0, by steps of about `step`, and goes below 0 only if `signed`. A slope up to `flat` is zero.
    """
    low = high = tangent(0.0)
    while high.slope < -flat:
        low, high, step = high, tangent(step), 4 * step
    while low.slope > flat and signed:
        low, high, step = tangent(-step), low, 4 * step
    best = min(low, high, key=lambda point: point.value)
    for _ in range(_TANGENTS):
        if not (low.slope < -flat and high.slope > flat):
            best = high if abs(high.slope) <= flat else low
            return best, [(1.0, best)]
        tax = (high.value - high.slope * high.tax - low.value + low.slope * low.tax) / (low.slope - high.slope)
        floor = low.value + low.slope * (tax - low.tax)
        if not low.tax < tax < high.tax:
            break
        best = tangent(tax)
        if best.value - floor <= precision * (abs(floor) + abs(tax) * budget):
            break
        low, high = (best, high) if best.slope < 0 else (low, best)
    share = high.slope / (high.slope - low.slope)
    return best, [(share, low), (1 - share, high)]
