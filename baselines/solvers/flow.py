"""The best schedule for jobs that are known: a min-cost flow, as the penalty is convex.

Each unit of a job flows to a step of its stay, or pays the next step of the penalty. The program's matrix is that of
a network, so the vertex at which HiGHS's simplex ends is whole.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from baselines.solvers.occupation import UnsolvedError
from rmab_envs.core import checks
from rmab_envs.core.types import Array

MAX_ARCS = 20_000_000
_SCALE = 1e5  # of the gains, which puts the solver's tolerance far below any difference between them
_NUDGE = 1e-3  # in those units


class Schedule(NamedTuple):
    value: float
    load: Array  # the units served at each step
    first: Array  # of each kind of job, how many are served on arrival


def _spread(sizes: Array) -> tuple[Array, Array]:
    """Each owner as often as its size, and 0, 1, ... for each."""
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]


def _whole_flows(objective: Array, most: Array, constraints: tuple) -> Array:
    """Once in some thousand programs with near ties, the simplex ends unsure of itself. Another start settles that."""
    for presolve, factor in ((False, 1), (True, 1), (False, 1 / 64), (True, 1 / 64)):
        found = optimize.milp(
            -factor * objective, bounds=(0, most), constraints=constraints, options={"presolve": presolve}
        )
        if found.success and np.abs(found.x - np.rint(found.x)).max() < 1e-5:
            return np.rint(found.x)
    raise UnsolvedError(f"the best schedule was not found: {found.message}")


def best_schedule(
    kinds: Array, counts: Array, gains: Array, budget: Array, fines: Array, discount: float, haste: Array | None = None
) -> Schedule:
    """For `counts` jobs of each kind `[stage, lead, work]`. `gains` and `budget` go by step, `fines` by work left.

    Of equally good schedules, it takes one that serves on arrival the kinds with the most `haste`, from 0 to 1.
    """
    stage, lead, work = kinds.T
    checks.within("the leads and the work of the jobs, for their best schedule,", [(lead + work).sum()], MAX_ARCS)
    if not work.any():
        return Schedule(0.0, np.zeros(len(gains), int), np.zeros(len(kinds), int))
    (served, slot), (unserved, unit) = _spread(lead), _spread(work)
    when, kind, weights = stage[served] + slot, np.append(served, unserved), discount ** np.arange(len(gains))
    worth = np.append((weights * gains)[when], -weights[stage + lead - 1][unserved] * np.diff(fines)[unit])
    objective = worth * (_SCALE / (max(np.abs(worth[: len(when)]).max(), 1e-9 * np.abs(worth).max()) or 1))
    if haste is not None:
        objective[: len(when)] += _NUDGE * (slot == 0) * (1 + haste[served])
    rows, columns = np.append(kind, len(kinds) + when), np.append(np.arange(len(kind)), np.arange(len(when)))
    arcs = sparse.csc_array(
        (np.ones(len(rows)), (rows.astype(np.int32), columns.astype(np.int32))), (len(kinds) + len(gains), len(kind))
    )
    limits = (np.append(counts * work, np.zeros(len(gains))), np.append(counts * work, budget[: len(gains)]))
    flows = _whole_flows(objective, counts[kind], (arcs, *limits))
    load = np.bincount(when, flows[: len(when)], len(gains)).astype(int)
    return Schedule(float(worth @ flows), load, flows[: len(when)][slot == 0].astype(int))
