"""Calls from a health worker. The real cohorts are not public, so these are the authors' synthetic ones."""

from typing import Any

import numpy as np

from rmab_envs.core import checks
from rmab_envs.problems.problem import Problem, between, draws, moves
from rmab_envs.tabular.model import Arms, check_size

# The chance of the good state tomorrow, from the bad state and from the good one, without a call and with one.
_CHANCES = ("start_prob", "stay_prob", "called_start_prob", "called_stay_prob")


class Adherence(Problem):
    """Each day a patient takes a dose of medicine or misses it, unseen. A health worker can call a few patients. A call
    reveals today's dose, and changes the chances for tomorrow.

    Dynamics:
        A time step is a day. Without a call, a patient takes tomorrow's dose with the chance `start_prob` after a
        missed dose, and `stay_prob` after a taken one. With a call, the chances are `called_start_prob` and
        `called_stay_prob`. Every patient takes the first day's dose.

        Each patient's chances are drawn once, uniformly: `start_prob` from 0.2 to 0.4, `stay_prob` from 0.6 to 0.89,
        and `called_stay_prob` from 0.9 to 1. `called_start_prob` is from 0.8 to 1 for a responsive patient, and from
        0.1 to 0.3 for the others.

    Action:
        The action gives each patient a priority. The `budget` patients with the highest priorities are called.

    Reward:
        Each patient earns the belief, which is the chance that they take today's dose, given what the calls have
        revealed.

    Observation:
        - `belief`: the chance that the patient takes today's dose.
        - `days`: the days since the last call, as a share of `max_days`. Before any call, it counts the first day as 1.
        - `last_seen`: 1 if the last call found a taken dose, -1 if it found a missed one, and 0 before any call.
        - `start_prob`, `stay_prob`, `called_start_prob`, `called_stay_prob`: the patient's four chances.

    Source:
        Mate, Killian, Xu, Perrault and Tambe, "Collapsing Bandits and Their Application to Public Health Intervention".
        The synthetic patients, the sizes and the start are in their code. Their real patients are not public.

    Our choices:
        The tabular form is ours. A state is what was last seen and the days since, up to `max_days`. It pays the belief
        in place of the hidden dose, which has the same mean.

    Unconfirmed:
        We read the settings from the authors' code, and did not check them against the paper's full text.

    Args:
        responsive_share: The chance that a patient responds well to a call.
        max_days: The number of days after a call from which a belief stays as it is.
        arm_seed: The seed from which the arms are drawn. It is separate from the seeds of the episodes.
    """

    @staticmethod
    def arms(n_arms: int, responsive_share: Any, max_days: Any, arm_seed: Any) -> Arms:
        length = checks.integer("max_days", max_days, 1, 3000)
        check_size(n_arms, 3 * length)
        draw = draws(arm_seed, n_arms, 5).T[:, :, None]
        low = np.where(draw[4] < checks.number("responsive_share", responsive_share, 0, 1), 0.8, 0.1)
        start = between(0.2, 0.4, draw[0])
        stay = between(0.6, 0.89, draw[1])
        called = [between(low, low + 0.2, draw[2]), between(0.9, 1, draw[3])]
        chain, waited = np.divmod(np.arange(3 * length), length)  # after a missed dose, a dose, and no call yet
        first = np.hstack([*called, np.ones((n_arms, 1))])[:, chain]
        limit = start / (1 - stay + start)
        belief = (limit + (first - limit) * (stay - start) ** waited).clip(0, 1)
        passive = moves(3 * length, (chain * length + np.minimum(waited + 1, length - 1), 1))
        active = moves(3 * length, (0, 1 - belief), (length, belief))
        features = {"belief": belief, "days": waited + 1, "last_seen": np.array([-1, 1, 0])[chain]}
        features |= dict(zip(_CHANCES, [start, stay, *called], strict=True))
        return Arms(passive, active, belief, belief, 1.0 * (chain == 2) * (waited == 0), features)

    @property
    def index_discount(self) -> float:
        """The discount by which index policies rank the patients, which is at most 0.99.

        Nearer to 1, some patients are not indexable. At 1, the long-run reward depends on the first state.
        """
        return min(self.discount, 0.99)


class Engagement(Problem):
    """Each week a mother listens to a health message or does not. A health worker can call a few mothers, which usually
    makes them more likely to listen.

    Dynamics:
        A time step is a week, and a mother is engaged in it or not. Without a call, she is engaged next week with the
        chance `start_prob` if she is not engaged now, and `stay_prob` if she is. With a call, the chances are
        `called_start_prob` and `called_stay_prob`. She starts engaged with the chance 1/2.

        Each mother's four chances are drawn once, uniformly from 0 to 1, and then ordered in two passes. First, a
        chance with a call that is below the same chance without one is drawn again, between that and 1. Second, a
        chance to stay that is below the matching chance to start is drawn again in the same way. The second pass can
        lift `stay_prob` above `called_stay_prob`, so a call harms a few mothers.

    Action:
        The action gives each mother a priority. Up to `budget` mothers are called: those with the highest positive
        priorities.

    Reward:
        Each engaged mother earns 1, whether she is called or not.

    Observation:
        - `engaged`: 1 or 0.
        - `start_prob`, `stay_prob`, `called_start_prob`, `called_stay_prob`: the mother's four chances.

    Source:
        Wang, Xu, Taneja and Tambe, "Optimistic Whittle Index Policy: Online Learning for Restless Bandits". The
        synthetic mothers, the sizes and the start are in their code. Their real data are not public.

    Our choices:
        The authors use the discount 0.9 for their indices. We also discount the return by it.

    Unconfirmed:
        We read the settings from the authors' code, and did not check them against the paper's full text.

    Args:
        arm_seed: The seed from which the arms are drawn. It is separate from the seeds of the episodes.
    """

    @staticmethod
    def arms(n_arms: int, arm_seed: Any) -> Arms:
        chance, by_action, by_state = draws(arm_seed, n_arms, 12).T.reshape(3, 2, 2, n_arms)  # [action, state, arm]
        chance[1] = np.where(chance[1] < chance[0], between(chance[0], 1, by_action[1]), chance[1])
        chance[:, 1] = np.where(chance[:, 1] < chance[:, 0], between(chance[:, 0], 1, by_state[:, 1]), chance[:, 1])
        passive, active = (moves(2, (0, 1 - own.T), (1, own.T)) for own in chance)
        engaged = np.arange(2.0)
        features = {"engaged": engaged, **dict(zip(_CHANCES, chance.reshape(4, n_arms, 1), strict=True))}
        return Arms(passive, active, engaged, engaged, features=features)
