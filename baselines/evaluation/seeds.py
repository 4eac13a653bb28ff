"""Where the seeds of each purpose begin. Nearby seeds share episodes, so the ranges lie far apart.

`evaluate` and `rmab compare` begin at 0, and the trials of `lagrangian-smoothed` at 4 * 10**12.
"""

LEADERBOARD = 10**12
VALIDATION = 2 * 10**12
TRAINING = 3 * 10**12
TRAINING_STRIDE = 10**8  # between the first rows of two training seeds
EVIDENCE = 10**11  # episodes that show whether an agent has changed
HINDSIGHT = 5 * 10**12  # the futures behind a command's hindsight bound
MAX_TRAINING_SEED = 2**32 - 1  # the most that NumPy's global generator takes


def first_training_episode(training_seed: int) -> int:
    """The seed of the first episode that a learner plays under this training seed."""
    return TRAINING + training_seed * TRAINING_STRIDE
