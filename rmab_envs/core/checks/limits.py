"""The largest sizes that are accepted."""

import math
from collections.abc import Iterable

from rmab_envs.core.checks.errors import NotApplicableError

MAX_ARMS = 10_000_000
MAX_HORIZON = 1_000_000  # a float32 `time_left` still tells every step apart
MAX_CELLS = 2**28  # numbers in one argument, or in one batch of observations
MAX_MAGNITUDE = 1e12  # far from overflow, even squared and summed over an episode


def within(what: str, factors: Iterable[int], limit: int = MAX_CELLS) -> None:
    """Check the size of an array before it is allocated.

    Args:
        what: What the size is, for the message, such as `"horizon x states"`.
        factors: The lengths whose product is the size.
        limit: The largest size that is allowed.

    Raises:
        NotApplicableError: If the size is above the limit.
    """
    size = math.prod(int(factor) for factor in factors)
    if size > limit:
        raise NotApplicableError(f"{what} comes to {size:,}; the limit is {limit:,}")
