"""Clients that share a wireless channel."""

from typing import Any

import numpy as np

from rmab_envs.core import checks
from rmab_envs.core.types import Array
from rmab_envs.problems.problem import Problem, moves, types
from rmab_envs.tabular.model import Arms

_UNIT = 8400  # the bits that a step sends on a bad channel
_GOOD_UNITS = 4  # how many times that it sends on a good one


class AgeOfInformation(Problem):
    """A base station sends updates to its clients over unreliable channels. It wants the information of every client to
    be fresh.

    Dynamics:
        A client's state is its age: the number of time steps since its last update arrived. An update that is sent
        arrives with the client's chance in `success_probs`, and the age then becomes 1. In every other case the age
        grows by 1, up to `max_age`. Every client starts at age 1.

    Action:
        The action gives each client a priority. Up to `budget` clients are sent an update: those with the highest
        positive priorities.

    Reward:
        Each client earns `-weight * age`, whether it is served or not.

    Observation:
        - `age`: the client's age, as a share of `max_age`.
        - `success_prob`: the chance that its update arrives.
        - `weight`: its weight, divided by the largest weight if that is above 1.

    Source:
        Kadota, Sinha, Uysal-Biyikoglu, Singh and Modiano, "Scheduling Policies for Minimizing Age of Information in
        Broadcast Wireless Networks".

    Our choices:
        The cap `max_age`, the start at age 1 and every number are ours.

    Unconfirmed:
        The paper's abstract confirms the weighted age and the unreliable channels. The rest of the dynamics is
        unconfirmed.

    Args:
        success_probs: The chance that an update arrives, for each type of client.
        weights: The cost of one unit of age in a step, for each type.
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
        older = np.minimum(age, size - 1)
        rewards = -weight * age
        features = {"age": age, "success_prob": success, "weight": weight}
        sent = moves(size, (0, success), (older, 1 - success))
        return Arms(moves(size, (older, 1)), sent, rewards, rewards, 1.0 * (age == 1), features)


class Wireless(Problem):
    """Clients wait for their downloads, over channels that are sometimes good and sometimes bad. The base station wants
    them to finish early.

    Dynamics:
        Each client starts with a load that is uniform from 1 to `max_bits`, and nothing arrives later. In each time
        step its channel is good with its chance in `good_probs`, independently of the past. A served client receives
        33,600 bits on a good channel, and 8,400 on a bad one. It has finished when no load is left.

    Action:
        The action gives each client a priority. Up to `budget` clients are served: those with the highest positive
        priorities. A client that has finished takes none of the budget.

    Reward:
        Each client earns -1 in every step that it begins with some load left.

    Observation:
        - `load`: what the client still needs, as a share of the largest load.
        - `channel`: 1 if its channel is good in this step, and 0 if it is bad or the client has finished.
        - `good_prob`: its chance of a good channel.

    Source:
        Nakhleh, Ganji, Hsieh, Hou and Shakkottai, "NeurWIN: Neural Whittle Index Network for Restless Bandits Via Deep
        RL". Every setting is in their code, which serves 1 of 4, 1 of 10 and 25 of 100 arms.

    Our choices:
        We count a load in units of 8,400 bits, rounded up. That changes no return.

    Unconfirmed:
        We read the settings from the authors' code, and did not check them against the paper's full text.

    Args:
        good_probs: The chance of a good channel, for each type of client.
        max_bits: The largest download, in bits.
    """

    dealt = ("good_probs",)

    @staticmethod
    def arms(n_arms: int, good_probs: Any, max_bits: Any) -> Arms:
        bits = checks.integer("max_bits", max_bits, 1, 40_000_000)
        size = 2 * -(-bits // _UNIT) + 1
        (prob,) = types(n_arms, size, good_probs=checks.numbers("good_probs", good_probs, [0, 1], 0, 1))
        load, bad = np.divmod(np.arange(size) + 1, 2)  # state 0 has finished; then each load, good and bad
        good = bad == 0

        def after(left: Array) -> Array:
            return moves(size, (np.maximum(2 * left - 1, 0), prob), (np.maximum(2 * left, 0), 1 - prob))

        share = np.minimum(bits - (load - 1) * _UNIT, _UNIT) / bits * (load > 0)
        features = {"load": load, "channel": 1.0 * good, "good_prob": prob}
        rewards = -1.0 * (load > 0)
        served = after(load - np.where(good, _GOOD_UNITS, 1))
        return Arms(after(load), served, rewards, rewards, share * np.where(good, prob, 1 - prob), features, finished=0)
