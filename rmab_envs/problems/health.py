"""Calls from a health worker. The real cohorts are not public, so these are the authors' synthetic ones."""

from typing import Any

import numpy as np

from rmab_envs.core import checks
from rmab_envs.problems.problem import Problem, between, draws, moves
from rmab_envs.tabular.model import Arms, check_size

# The chance of the good state tomorrow, from the bad state and from the good one, without a call and with one.
_CHANCES = ("start_prob", "stay_prob", "called_start_prob", "called_stay_prob")


class Adherence(Problem):
    """A patient takes the day's dose or not, unseen. A call reveals which, and changes the chances for tomorrow.

    The patients, the sizes and the start are in the code of Mate, Killian, Xu, Perrault and Tambe, "Collapsing Bandits
    and Their Application to Public Health Intervention". The tabular form is ours: a state is what was last seen and
    the days since, up to `max_days`, and it pays its belief in place of the hidden dose, which has the same mean.

    Args:
        responsive_share: The share of patients who respond well to a call.
        max_days: The days after a call past which a belief stays as it is.
        arm_seed: Draws the arms, apart from the seed of any episode.
    """

    @staticmethod
    def arms(n_arms: int, responsive_share: Any, max_days: Any, arm_seed: Any) -> Arms:
        length = checks.integer("max_days", max_days, 1, 3000)
        check_size(n_arms, 3 * length)
        draw = draws(arm_seed, n_arms, 5).T[:, :, None]
        low = np.where(draw[4] < checks.number("responsive_share", responsive_share, 0, 1), 0.8, 0.1)
        ranges = ((0.2, 0.4), (0.6, 0.89), (low, low + 0.2), (0.9, 1))
        start, stay, *called = chances = [between(*ends, own) for ends, own in zip(ranges, draw, strict=False)]
        chain, waited = np.divmod(np.arange(3 * length), length)  # after a missed dose, a dose, and no call yet
        first, limit = np.hstack([*called, np.ones((n_arms, 1))])[:, chain], start / (1 - stay + start)
        belief = (limit + (first - limit) * (stay - start) ** waited).clip(0, 1)
        passive = moves(3 * length, (chain * length + np.minimum(waited + 1, length - 1), 1))
        active = moves(3 * length, (0, 1 - belief), (length, belief))
        features = {"belief": belief, "days": waited + 1, "last_seen": np.array([-1, 1, 0])[chain]}
        features |= dict(zip(_CHANCES, chances, strict=True))
        return Arms(passive, active, belief, belief, 1.0 * (chain == 2) * (waited == 0), features)

    @property
    def index_discount(self) -> float:
        """The long-run reward depends on the first state, and nearer to 1 some patients are not indexable."""
        return min(self.discount, 0.99)


class Engagement(Problem):
    """A mother listens to the week's health message or not, and that is the reward. A call mostly helps.

    The draws, the sizes and the start are in the code of Wang, Xu, Taneja and Tambe, "Optimistic Whittle Index Policy:
    Online Learning for Restless Bandits". Their indices use the discount 0.9; that it also discounts the score is our
    choice.

    Args:
        arm_seed: Draws the arms, apart from the seed of any episode.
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
