"""Keeps a training run from disturbing its caller."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

_GENERATORS = threading.RLock()  # a process has one set of global generators, so its threads take turns with them


@contextmanager
def own_randomness(seed: int) -> Iterator[None]:
    """Seed torch and give it one thread, so that a run repeats exactly, and put everything back afterwards.

    Stable-Baselines3 seeds and draws from the global generators of Python, NumPy and torch. So a second thread
    that enters this block waits until the first has left it.
    """
    with _GENERATORS, torch.random.fork_rng(devices=[]):
        python, numpy, threads = random.getstate(), np.random.get_state(), torch.get_num_threads()  # noqa: NPY002
        try:
            torch.manual_seed(seed)
            torch.set_num_threads(1)
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)  # noqa: NPY002
            torch.set_num_threads(threads)
