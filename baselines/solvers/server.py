"""Index rules for jobs of hidden size on a server of varying capacity, and rollouts of them.

States are numbered as the server's arms are: `first[job]` means done, and attained service `x` is
`first[job] + 1 + x`. `survival[state]` is the chance that the size exceeds `x`, and 0 just past the largest.
"""

import numpy as np

from rmab_envs.core.compiled import kernel, least
from rmab_envs.core.types import Array


def capacity_indices(survival: Array, blocks: Array, capacity: Array, stages: int, discount: float) -> Array:
    """Equation (5) of Ayesta, Erausquin and Jacko, as `(stages, states)`.

    It is the best ratio, over stopping times, of the discounted chance to finish to the discounted steps
    spent, if the job gets all the capacity from that step on. Under a capacity of 1 it is Gittins's (9).
    """
    ends = np.append(np.flatnonzero(capacity), len(capacity))
    following = ends[ends.searchsorted(np.arange(len(capacity) + 1))]  # the next step with any capacity
    worth, indices = float(discount) ** np.arange(len(capacity)), np.zeros((stages, blocks[-1]))
    _best_ratios(survival, blocks, capacity, following, worth, np.cumsum(np.append(0.0, worth)), indices)
    return indices


@kernel
def _best_ratios(
    survival: Array, blocks: Array, capacity: Array, following: Array, worth: Array, slots: Array, indices: Array
) -> None:
    for stage in range(len(indices)):
        for kind in range(len(blocks) - 1):
            end = blocks[kind + 1]
            for state in range(blocks[kind] + 1, end):
                reached, finished, spent, since, slot = state, 0.0, 0.0, stage, following[stage]
                while reached < end and slot < len(capacity):
                    further = least(reached + capacity[slot], end)
                    spent += survival[reached] * (slots[slot + 1 - stage] - slots[since - stage])
                    finished += (survival[reached] - survival[further]) * worth[slot - stage]
                    if finished / spent > indices[stage, state]:
                        indices[stage, state] = finished / spent
                    reached, since, slot = further, slot + 1, following[slot + 1]


@kernel
def _play(
    stage: int, states: Array, ends: Array, job: int, slots: int, indices: Array, capacity: Array, worth: Array
) -> float:
    """The worth of all completions if `job` is served for `slots` steps or until done, and the index rules then.

    `states` holds the unfinished jobs and `ends` the state at which each is done. Both are overwritten.
    """
    total, left = 0.0, len(states)
    for slot in range(stage, len(indices)):
        if capacity[slot]:
            if slots <= 0:
                job, row = 0, indices[slot]
                for other in range(1, left):
                    job = other if row[states[other]] > row[states[job]] else job
            slots -= 1
            states[job] += capacity[slot]
            if states[job] >= ends[job]:
                total, left, slots = total + worth[slot], left - 1, 0
                if left == 0:
                    break
                states[job], ends[job] = states[left], ends[left]
    return total


@kernel
def _play_all(stage: int, states: Array, ends: Array, candidates: Array, rules: tuple, room: Array, out: Array) -> None:
    for i in range(len(candidates)):
        for case in range(len(ends)):
            for job in range(len(states)):
                room[0, job], room[1, job] = states[job], ends[case, job]
            out[i, case] = _play(stage, room[0], room[1], candidates[i, 0], candidates[i, 1], *rules)


def rollout(
    stage: int, states: Array, ends: Array, candidates: Array, indices: Array, capacity: Array, worth: Array
) -> Array:
    """The worth of each candidate `(job, slots)` in each case of the sizes, `ends[case]`."""
    results, room = np.empty((len(candidates), len(ends))), np.empty((2, len(states)), np.int64)
    jobs = (np.ascontiguousarray(part, np.int64) for part in (states, ends, candidates))
    _play_all(int(stage), *jobs, (indices, capacity, worth), room, results)
    return results
