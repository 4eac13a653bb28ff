"""Describes chargers to the solvers."""

from typing import Protocol

import numpy as np
from scipy import sparse

from rmab_envs.core import checks
from rmab_envs.core.arms import MAX_NODES, Bandit, Rules, matrix
from rmab_envs.core.types import Array
from rmab_envs.deadline.arguments import Cost, Group
from rmab_envs.deadline.poisson import expected_admissions

_AMPLE = 10  # standard deviations of spare chargers, beyond which hardly any Poisson arrival is turned away


class Site(Rules, Protocol):
    """What the description reads of the model."""

    groups: tuple[Group, ...]
    group_of: Array
    listed_kinds: Array
    max_lead: int
    max_work: int
    cost: Cost
    arrival_rate: Array | None

    def fine(self, work: Array) -> Array: ...


class Chargers:
    """Numbers the states `(group, lead, work)` that some job can reach. Lead 0 is a free charger."""

    def __init__(self, model: Site) -> None:
        self.model = model
        shape = (len(model.groups), model.max_lead + 1, model.max_work + 1)
        checks.within("groups x lead x work, for the solvers,", shape, MAX_NODES)
        reached = np.zeros(shape, bool)
        for table, group in zip(reached, model.groups, strict=True):
            table[group.lead, group.work] = table[0, 0] = True
        reached[tuple(model.listed_kinds)] = True
        for lead in range(model.max_lead - 1, 0, -1):
            reached[:, lead] |= reached[:, lead + 1]
            reached[:, lead, :-1] |= reached[:, lead + 1, 1:]
        self.group, self.lead, self.work = np.nonzero(reached)
        self.numbering = (np.cumsum(reached, dtype=np.int32) - 1).reshape(shape)

    def job_law(self, group: int, stage: int) -> Array:
        """The chance of each of a group's jobs for an arrival at `stage`: all zero if none fits."""
        jobs = self.model.groups[group]
        fits = jobs.lead <= (self.model.horizon - stage if self.model.terminates else self.model.max_lead)
        chance = jobs.chance * fits
        return chance / (chance.sum() or 1)

    def staying(self, stage: int) -> Array:
        """The chance that an arrival at `stage` holds its charger 0, 1, 2, ... steps later (one group)."""
        leads = np.bincount(self.model.groups[0].lead, self.job_law(0, stage), self.model.max_lead + 1)
        return np.cumsum(leads[::-1])[::-1][1:]

    def mean_field(self, rates: Array) -> tuple[Array, Array]:
        """Under Poisson arrivals: about how many jobs are admitted at each step, and how many chargers are free."""
        model = self.model
        busy = np.zeros(model.horizon + model.max_lead)
        jobs, free = np.zeros((2, model.horizon))
        for stage, rate in enumerate(rates):
            free[stage] = max(model.n_arms - busy[stage], 1e-12)
            roomy = free[stage] > rate + _AMPLE * np.sqrt(rate) + _AMPLE
            jobs[stage] = rate if roomy else float(expected_admissions(rate, free[stage]))
            busy[stage : stage + model.max_lead] += jobs[stage] * self.staying(stage)
        return jobs, free

    def _draws(self, probs: Array, stage: int) -> sparse.csr_array:
        """For each group, the distribution of a free charger's state at `stage`."""
        rows, columns, values = [], [], []
        for i, group in enumerate(self.model.groups):
            chance = probs[i] * self.job_law(i, stage)
            columns.append(np.append(self.numbering[i, group.lead, group.work], self.numbering[i, 0, 0]))
            values.append(np.append(chance, 1 - probs[i] if chance.any() else 1))
            rows.append(np.full(len(chance) + 1, i))
        shape = (len(probs), len(self.lead))
        return matrix(np.concatenate(rows), np.concatenate(columns), np.concatenate(values), shape)

    def describe(self, arrivals: bool = True) -> Bandit:
        """The arms. Poisson arrivals couple the chargers, so for them the arrays are an approximation.

        Without `arrivals` a charger stays free once its job has left, so a state's value is its job's.
        """
        model = self.model
        size = len(self.lead)
        checks.within("horizon x levels x states, for the solvers,", [*model.cost.values.shape, size], MAX_NODES)
        if not arrivals:
            probs = np.zeros((model.horizon, len(model.groups)))
        elif model.arrival_rate is None:
            probs = np.column_stack([group.arrival_prob for group in model.groups])
        else:
            probs = np.minimum(1, np.divide(*self.mean_field(model.arrival_rate))).round(9)[:, None]
        # Steps after which new jobs have the same distribution share a phase, and so share their transitions.
        following = np.arange(1, model.horizon + 1)
        room = np.minimum(model.horizon - following, model.max_lead) * model.terminates
        traits = np.column_stack([probs[np.minimum(following, model.horizon - 1)], room])
        _, firsts, phase = np.unique(traits, axis=0, return_index=True, return_inverse=True)

        # Outcome s leads to state s for certain, except that a free charger's outcome draws a job.
        free = self.numbering[:, 0, 0]
        held = np.flatnonzero(self.lead > 0)
        certain = matrix(held, held, np.ones(len(held)), (size, size))
        drawing = matrix(free, np.arange(len(free)), np.ones(len(free)), (size, len(free)))
        draws = [self._draws(traits[first, :-1], first + 1) for first in firsts]
        rest = np.maximum(self.work - np.array([[0], [1]]), 0)
        staying = self.lead > 1
        rewards = np.where(self.lead == 1, -model.fine(rest), 0.0)
        return Bandit(
            outcome=self.numbering[self.group, (self.lead - 1) * staying, rest * staying],
            laws=sparse.vstack([certain + drawing @ draws[0], *draws[1:]], format="csr"),
            rewards=np.broadcast_to(rewards, (len(draws), 2, size)),
            phase=phase.ravel(),
            ready=self.work > 0,
            blocks=np.append(free, size),
            starts=self._draws(probs[0], 0),
            start_of=model.group_of,
            budget=model.budget[:-1],
            discount=model.discount,
            allow_idle=True,
            terminates=model.terminates,
            gain=1 - model.cost.values,
            chain=model.cost.chain,
            first_level=model.cost.first_level,
            varying=free,
        )
