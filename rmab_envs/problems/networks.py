"""Clients that share a wireless channel."""

from typing import Any

import numpy as np

from rmab_envs.core import checks
from rmab_envs.problems.problem import Problem, moves, types
from rmab_envs.tabular.model import Arms

_UNIT, _GOOD_UNITS = 8400, 4  # the bits that a slot sends on a bad channel, and how many times that on a good one


class AgeOfInformation(Problem):
    """Each client pays its weight times the age of its last update. An update that is sent arrives with some chance.

    After Kadota, Sinha, Uysal-Biyikoglu, Singh and Modiano, "Scheduling Policies for Minimizing Age of Information in
    Broadcast Wireless Networks". Its abstract confirms the weighted age and the unreliable channels, and the rest of
    the dynamics is unconfirmed. The cap `max_age`, the start at age 1 and every number are ours.

    Args:
        success_probs: The chance that an update arrives, for each type of client.
        weights: What a slot of age costs, for each type.
        max_age: The age at which the count stops.
    """

    dealt = ("success_probs", "weights")

    @staticmethod
    def arms(n_arms: int, success_probs: Any, weights: Any, max_age: Any) -> Arms:
        size = checks.integer("max_age", max_age, 2, 10_000)
        success, weight = types(
            n_arms,
            size,
            success_probs=checks.numbers("success_probs", success_probs, [0, 1], 0, 1),
            weights=checks.numbers("weights", weights, [0, 1], 0, 1e6),
        )
        age = np.arange(1, size + 1)
        older, rewards = np.minimum(age, size - 1), -weight * age
        features = {"age": age, "success_prob": success, "weight": weight}
        sent = moves(size, (0, success), (older, 1 - success))
        return Arms(moves(size, (older, 1)), sent, rewards, rewards, 1.0 * (age == 1), features)


class Wireless(Problem):
    """Each client pays 1 a slot until it has its download. Its channel is good or bad afresh in each slot.

    A slot sends 33,600 bits on a good channel and 8,400 on a bad one, and a load is uniform up to `max_bits`. Every
    setting is in the code of Nakhleh, Ganji, Hsieh, Hou and Shakkottai, "NeurWIN: Neural Whittle Index Network for
    Restless Bandits Via Deep RL". We count a load in slots of a bad channel, rounded up, which changes no return.

    Args:
        good_probs: The chance of a good channel, for each type of client.
        max_bits: The largest download.
    """

    dealt = ("good_probs",)

    @staticmethod
    def arms(n_arms: int, good_probs: Any, max_bits: Any) -> Arms:
        bits = checks.integer("max_bits", max_bits, 1, 40_000_000)
        size = 2 * -(-bits // _UNIT) + 1
        (prob,) = types(n_arms, size, good_probs=checks.numbers("good_probs", good_probs, [0, 1], 0, 1))
        load, bad = np.divmod(np.arange(size) + 1, 2)  # state 0 has finished; then each load, good and bad
        good = bad == 0

        def after(left: Any) -> Any:
            return moves(size, (np.maximum(2 * left - 1, 0), prob), (np.maximum(2 * left, 0), 1 - prob))

        share = np.minimum(bits - (load - 1) * _UNIT, _UNIT) / bits * (load > 0)
        features, rewards = {"load": load, "channel": 1.0 * good, "good_prob": prob}, -1.0 * (load > 0)
        served = after(load - np.where(good, _GOOD_UNITS, 1))
        return Arms(after(load), served, rewards, rewards, share * np.where(good, prob, 1 - prob), features, finished=0)
