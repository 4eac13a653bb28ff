"""One small network for each kind of arm, all evaluated in one product."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from baselines.learning.indexed import PriorKnowledge
from rmab_envs import moved
from rmab_envs.core import checks

MAX_WEIGHTS = 20_000_000
_LARGEST_RAW_INPUT = 100  # a feature that gets larger than this is divided by its largest value


class NetworkPerKind(nn.Module):
    """A ReLU network for each kind of arm, from `(kinds, batch, inputs)` to `(kinds, batch)`.

    `late` further inputs join at the second layer, as the action does in DeepTOP's critic.
    """

    def __init__(self, kinds: int, inputs: int, hidden: Sequence[int], late: int = 0) -> None:
        super().__init__()
        shapes = list(itertools.pairwise([inputs, *hidden, 1]))
        shapes[1] = (hidden[0] + late, shapes[1][1])
        n_weights = sum(fan_in * fan_out for fan_in, fan_out in shapes)
        checks.within("kinds of arm x the weights of a network", [kinds, n_weights], MAX_WEIGHTS)
        self.weights = nn.ParameterList(_uniform(fan_in, kinds, fan_in, fan_out) for fan_in, fan_out in shapes)
        self.biases = nn.ParameterList(_uniform(fan_in, kinds, 1, fan_out) for fan_in, fan_out in shapes)

    def forward(self, values: torch.Tensor, late: torch.Tensor | None = None) -> torch.Tensor:
        for layer, (weights, biases) in enumerate(zip(self.weights, self.biases, strict=True)):
            if layer > 0:
                values = values.relu()
            if layer == 1 and late is not None:
                values = torch.cat([values, late], 2)
            values = torch.baddbmm(biases, values, weights)
        return values[:, :, 0]


def _uniform(fan_in: int, *shape: int) -> torch.Tensor:
    """Initial parameters, from the same distribution as those of `nn.Linear`."""
    return (2 * torch.rand(*shape) - 1) / fan_in**0.5


class StateInputs:
    """The networks' inputs: each state's features, which are scaled only where they are large."""

    def __init__(self, known: PriorKnowledge) -> None:
        largest = np.abs(known.numbers).max(axis=0)
        self.inputs = torch.from_numpy(known.numbers / np.where(largest > _LARGEST_RAW_INPUT, largest, 1)).float()
        sizes = np.diff(known.blocks)
        self.kinds = len(sizes)
        # Kinds with fewer states are padded to the largest, so that all networks run in one product.
        places = np.arange(sizes.max())
        self._is_state = torch.from_numpy(places < sizes[:, None])
        self._padded = self.inputs[np.minimum(known.blocks[:-1, None] + places, len(self.inputs) - 1)]

    def table(self, networks: NetworkPerKind) -> torch.Tensor:
        """Each state's output, from the network of its kind."""
        return networks(self._padded)[self._is_state]


__getattr__ = moved.attributes(__name__, renamed={"Stack": "NetworkPerKind", "States": "StateInputs"})
