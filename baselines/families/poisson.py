"""Poisson arrivals, job by job. When a job comes and leaves depends neither on the actions nor on the price."""

from typing import NamedTuple

import numpy as np

from baselines.families.luck import TaxedLuck
from baselines.solvers.deadline import best_admissions
from baselines.solvers.hindsight import Future
from baselines.solvers.induction import Taxed, induction
from baselines.solvers.memo import memoised
from baselines.solvers.regret import Ledger
from rmab_envs.core.arms import Bandit
from rmab_envs.core.batch import Batch
from rmab_envs.core.types import Array
from rmab_envs.deadline import DeadlineModel
from rmab_envs.deadline.poisson import expected_admissions


@memoised
def lone_jobs(model: DeadlineModel) -> Bandit:
    """The chargers without arrivals, so that a state's value is its job's."""
    return model.chargers.describe(arrivals=False)


def _job_values(model: DeadlineModel, taxed: Taxed) -> Array:
    """The expected taxed value of a job that arrives at each stage and level."""
    chargers, jobs = model.chargers, model.groups[0]
    laws = np.array([chargers.job_law(0, stage) for stage in range(model.horizon)])
    return np.einsum("tlj,tj->tl", taxed.values[:-1, :, chargers.numbering[0, jobs.lead, jobs.work]], laws)


def bound(model: DeadlineModel, rates: Array, taxes: Array) -> float:
    """The taxed score is the sum over stages of the expected admissions times the taxed value of one job.

    The admissions are not known exactly, so the bound takes the most favourable ones that are possible.
    """
    passes = induction(lone_jobs(model))
    worth = (passes.weights * _job_values(model, passes.backward(taxes))).sum(axis=1)
    staying = np.array([model.chargers.staying(stage) for stage in range(model.horizon)])
    return best_admissions(worth, staying, model.n_arms, rates) + float((taxes * passes.allowance).sum())


class Books(NamedTuple):
    """A ledger that counts on the `usual` admissions, and the value of one more at the next stage, by level."""

    ledger: Ledger
    rates: Array  # these three are of the next stage, and 0 at the last
    usual: Array
    worth: Array


def books(model: DeadlineModel, rates: Array, taxes: Array) -> Books:
    bandit, (usual, _) = lone_jobs(model), model.chargers.mean_field(rates)
    taxed = induction(bandit).backward(taxes)
    values = _job_values(model, taxed)
    ahead = (rates, usual, model.discount * values @ bandit.chain.T)
    ledger = Ledger.of(bandit, taxes, taxed, usual[:, None] * values)
    return Books(ledger, *(np.concatenate([part[1:], 0 * part[:1]]) for part in ahead))


class PoissonLuck(TaxedLuck):
    """Takes out of each step the admissions that are to be expected beyond the usual, given the free chargers."""

    def __init__(self, model: DeadlineModel, found: Books) -> None:
        super().__init__(model, found.ledger)
        self.books, self._leaving = found, (model.chargers.lead <= 1).astype(np.uint8)

    def terms(self, before: Array, served: Array, after: Array, stages: Array) -> Array:
        stage, level, state = situation = self.situation(before)
        rates, free = self.books.rates[stage], self._leaving.take(state).sum(axis=1, dtype=np.int32)
        tight = free <= rates + 10 * np.sqrt(rates) + 10  # elsewhere nobody is turned away, but for rounding
        rates[tight] = expected_admissions(rates[tight], free[tight])
        return (
            self.ledger.regrets(situation, served) - (rates - self.books.usual[stage]) * self.books.worth[stage, level]
        )


def future(model: DeadlineModel, seed: int) -> Future:
    """The prices and the jobs of one episode, from the simulator."""
    batch = Batch(model, 1)
    idle = np.zeros((1, model.n_arms), np.float32)
    observations = [batch.start(seed)]
    observations += [batch.step(idle)[0] for _ in range(1, model.horizon)]
    _, levels, states = model.locate(np.vstack(observations))
    arrived = np.vstack([np.ones((1, model.n_arms), bool), model.chargers.lead[states[:-1]] <= 1])
    return Future(levels.astype(np.int64), np.zeros(states.T.shape), np.where(arrived, states, np.int32(-1)).T.copy())
