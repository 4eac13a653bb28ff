"""The description of a bandit's arms that a model hands to the solvers."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from rmab_envs.core import checks
from rmab_envs.core.types import Array

MAX_NODES = 60_000_000  # stages x levels x states: what one table of values may hold


class Rules(Protocol):
    """What a description takes over from its model."""

    n_arms: int
    horizon: int
    discount: float
    terminates: bool
    allow_idle: bool
    budget: Array  # (horizon + 1,)


@dataclass(frozen=True, eq=False)
class Bandit:
    """Independent arms, tied together by a budget and by one shared Markov level, such as a price.

    Each kind of arm owns a block of the `S` states. Taking action `a` (0 passive, 1 active) in state `s`
    at stage `t` and level `l` earns `rewards[phase[t], a, s] + a * ready[s] * gain[t, l]`, and the next
    state is drawn from row `outcome[a, s]` of `law(t)`. States that move alike share a row, and stages
    that are alike share a phase, which keeps the arrays small. `laws` has the rows of the first phase, and then for
    each later one those of the `varying` outcomes, which by default are all.
    """

    outcome: Array  # (2, S)
    laws: sparse.csr_array  # (outcomes + (phases - 1) * varying, S)
    rewards: Array  # (phases, 2, S)
    phase: Array  # (horizon,)
    ready: Array  # (S,): has something to serve. Elsewhere both actions do the same.
    blocks: Array  # (kinds + 1,): where each kind's states begin
    starts: sparse.csr_array  # (K, S): the distinct laws of a first state
    start_of: Array  # (n_arms,): each arm's row of `starts`
    budget: Array  # (horizon,)
    discount: float
    allow_idle: bool  # if not, exactly the budget is spent
    terminates: bool  # a true horizon, not a truncation
    gain: Array  # (horizon, levels)
    chain: Array = field(default_factory=lambda: np.ones((1, 1)))  # (levels, levels)
    first_level: Array = field(default_factory=lambda: np.ones(1))  # (levels,)
    varying: Array | None = None  # the outcomes whose law depends on the phase

    def __post_init__(self) -> None:
        """Compiled solvers read these arrays without a look at their bounds, and a user's model may supply them."""
        (horizon, levels, size), phases, laws = self.shape, len(self.rewards), self.laws
        shapes = {
            "outcome": (2, size),
            "rewards": (phases, 2, size),
            "laws": (self.n_outcomes + (phases - 1) * len(self._varying), size),
            "starts": (self.starts.shape[0], size),
            "budget": (horizon,),
            "gain": (horizon, levels),
            "chain": (levels, levels),
            "first_level": (levels,),
        }
        for name, shape in shapes.items():
            if getattr(self, name).shape != shape:
                raise ValueError(f"a Bandit's {name} must have the shape {shape}; got {getattr(self, name).shape}")
        ends = {"outcome": self.n_outcomes, "phase": phases, "start_of": self.starts.shape[0], "blocks": size + 1}
        for name, end in (ends | {"_varying": self.n_outcomes}).items():
            places = getattr(self, name)
            if places.dtype.kind not in "iu" or places.min() < 0 or places.max() >= end:
                raise checks.refuse(f"a Bandit's {name.strip('_')}", places, f"whole numbers from 0 to {end - 1}")
        if not (np.isfinite(self.distinct_rewards).all() and np.isfinite(self.gain).all()):
            raise ValueError("a Bandit's rewards and gain must be finite")
        if not (self.allow_idle or self.ready.all()):
            raise ValueError("arms that may not be ready cannot spend a budget exactly: describe them with allow_idle")
        if not all(getattr(table, "format", None) == "csr" for table in (laws, self.starts)):
            raise ValueError("a Bandit's laws and starts must be SciPy CSR arrays")
        for name in ("laws", "starts", "chain", "first_level"):
            table = getattr(self, name)
            least = (table.data if sparse.issparse(table) else table).min(initial=0)
            if least < -1e-9 or not np.allclose(table @ np.ones(table.shape[-1]), 1, rtol=0, atol=1e-6):
                raise ValueError(f"each row of a Bandit's {name} must be probabilities that add up to 1")
        laws.sum_duplicates()
        self._check_blocks()

    def _check_blocks(self) -> None:
        if self.blocks[0] or self.blocks[-1] != len(self.ready) or (self.blocks[1:] <= self.blocks[:-1]).any():
            raise checks.refuse("a Bandit's blocks", self.blocks, f"rising from 0 to {len(self.ready)}")
        kind = np.repeat(np.arange(len(self.blocks) - 1), np.diff(self.blocks))
        first, last = (kind[self.laws.indices[ends]] for ends in (self.laws.indptr[:-1], self.laws.indptr[1:] - 1))
        later = first[self.n_outcomes :].reshape(-1, len(self._varying))
        if (first != last).any() or (first[self.outcome] != kind).any() or (later != first[self._varying]).any():
            raise ValueError("a Bandit's laws must keep each arm within the block of its kind")

    @property
    def shape(self) -> tuple[int, int, int]:
        """Stages, levels and states."""
        return len(self.phase), len(self.chain), len(self.ready)

    @property
    def n_outcomes(self) -> int:
        if self.varying is None:
            return self.laws.shape[0] // len(self.rewards)
        return self.laws.shape[0] - (len(self.rewards) - 1) * len(self.varying)

    @property
    def _varying(self) -> Array:
        return np.arange(self.n_outcomes) if self.varying is None else self.varying

    @cached_property
    def later_rows(self) -> Array:
        """`(2, outcomes)`: in a phase past the first, an outcome's row of `laws` is `[0] + phase * [1]`."""
        rows, count = np.outer([1, 0], np.arange(self.n_outcomes)), len(self._varying)
        if len(self.rewards) > 1:
            rows[0, self._varying], rows[1, self._varying] = self.n_outcomes - count + np.arange(count), count
        return rows

    @property
    def distinct_rewards(self) -> Array:
        """`rewards`, or its first phase alone if it is a broadcast of that."""
        return self.rewards if self.rewards.strides[0] else self.rewards[:1]

    @cached_property
    def initial(self) -> Array:
        """The expected number of arms in each state at stage 0."""
        return self.starts.T @ np.bincount(self.start_of, minlength=self.starts.shape[0]).astype(float)

    @cached_property
    def kind_of(self) -> Array:
        """The block of each arm."""
        first_state = self.starts.indices[self.starts.indptr[:-1]]
        return (np.searchsorted(self.blocks, first_state, side="right") - 1)[self.start_of]

    @cached_property
    def level_laws(self) -> Array:
        """The law of the level at each stage, `(horizon, levels)`."""
        laws = np.tile(self.first_level, (len(self.phase), 1))
        if not np.allclose(self.first_level @ self.chain, self.first_level, rtol=0, atol=1e-13):
            for stage in range(1, len(laws)):
                laws[stage] = laws[stage - 1] @ self.chain
        return laws

    @property
    def reward_span(self) -> float:
        """A rough size of the differences between rewards."""
        return float(np.ptp(self.distinct_rewards) + np.abs(self.gain).max()) or 1.0

    @property
    def stationary(self) -> bool:
        """Whether the arms do the same at every stage."""
        return not (np.ptp(self.phase) or np.ptp(self.gain, axis=0).any())

    def cuts(self, loads: Array) -> list[slice]:
        """The states in slices of whole kinds, whose `loads` add up to about 1 if a single kind's are less."""
        before = np.append(0, np.cumsum(loads))[self.blocks[:-1]]
        firsts = self.blocks[np.unique(before // 1, return_index=True)[1]].tolist()
        return list(map(slice, firsts, [*firsts[1:], len(loads)]))

    def check_stationary(self, who: str) -> None:
        if not self.stationary:
            raise checks.NotApplicableError(f"{who} needs arms that do the same at every stage")

    def law(self, stage: int) -> sparse.csr_array:
        """The `(outcomes, S)` law of the next state after `stage`."""
        if len(self.rewards) == 1:
            return self.laws
        phase, (first, step) = self.phase[stage], self.later_rows
        return self.laws[first + phase * step] if phase else self.laws[: self.n_outcomes]

    def transitions(self, stage: int, action: int) -> sparse.csr_array:
        """The `(S, S)` transition matrix of one action."""
        return self.law(stage)[self.outcome[action]]

    def reward(self, stage: int, states: Any = slice(None)) -> Array:
        """The `(levels, 2, S)` expected rewards of one stage, or those of some `states`."""
        served = np.outer([0, 1], self.ready[states])
        return self.rewards[self.phase[stage]][:, states] + self.gain[stage][:, None, None] * served


def matrix(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """A sparse matrix from its entries, with repeats added up and zeros left out."""
    result = sparse.csr_array((values, (rows, columns)), shape=shape, dtype=float)
    result.eliminate_zeros()
    return result


def _stacked(moves: Array) -> sparse.csr_array:
    """The rows of `(2, kinds, S, S)` transitions, each in its kind's block. Large dense ones keep their memory."""
    _, kinds, n_states, _ = moves.shape
    columns = np.broadcast_to(np.arange(kinds * n_states, dtype=np.int32).reshape(kinds, 1, -1), moves.shape)
    kept = moves != 0
    if moves.size > 10**6 and 2 * np.count_nonzero(kept) > moves.size:
        entries = moves.ravel(), columns.ravel(), np.arange(0, moves.size + 1, n_states, dtype=np.int32)
    else:
        entries = moves[kept], columns[kept], np.append(0, np.cumsum(kept.sum(axis=3))).astype(np.int32)
    return sparse.csr_array(entries, shape=(2 * kinds * n_states, kinds * n_states))


def dense_bandit(
    rules: Rules, moves: Any, rewards: Any, initial: Any, kind_of: Any = 0, ready: Any = True, law_of: Any = None
) -> Bandit:
    """Arms that do the same at every stage, from arrays. `rules` is their model.

    `moves` is `(2, S, S)` and `rewards` `(2, S)`, passive and then active. With a leading axis over kinds, `kind_of`
    gives each arm's kind, and `locate` numbers state `s` of kind `k` as `k * S + s`. `initial` is the law of the
    first state, `(S,)` or one for each arm, unless `law_of` gives each arm's row of it. `ready` marks the states with
    something to serve.
    """
    moves, rewards = np.asarray(moves, float), np.asarray(rewards, float)
    if moves.ndim == 3:
        moves, rewards = moves[None], rewards[None]
    kinds, n_states = len(moves), moves.shape[-1]
    if moves.shape != (kinds, 2, n_states, n_states) or rewards.shape != (kinds, 2, n_states):
        raise ValueError(f"moves must be (2, S, S) and rewards (2, S), by kind; got {moves.shape} and {rewards.shape}")
    size = kinds * n_states
    checks.within("horizon x states, for the solvers,", [rules.horizon, size], MAX_NODES)
    laws, rows = np.unique(np.atleast_2d(initial), axis=0, return_inverse=True)
    law_of = rows.ravel() if law_of is None else rows.ravel()[law_of]
    if laws.shape[1:] != (n_states,) or law_of.size not in (1, rules.n_arms):
        raise checks.refuse("initial", initial, f"{n_states} probabilities, shared or for each arm")
    kind_of = np.broadcast_to(kind_of, rules.n_arms).astype(np.int64)
    pairs, start_of = np.unique(kind_of * len(laws) + law_of, return_inverse=True)
    columns = (pairs // len(laws) * n_states)[:, None] + np.arange(n_states)
    rows = np.repeat(np.arange(len(pairs)), n_states)
    return Bandit(
        outcome=np.arange(2 * size).reshape(2, size),
        laws=_stacked(np.ascontiguousarray(moves.swapaxes(0, 1))),
        rewards=rewards.transpose(1, 0, 2).reshape(1, 2, size),
        phase=np.zeros(rules.horizon, np.int64),
        ready=np.broadcast_to(ready, (kinds, n_states)).ravel(),
        blocks=np.arange(0, size + 1, n_states),
        starts=matrix(rows, columns.ravel(), laws[pairs % len(laws)].ravel(), (len(pairs), size)),
        start_of=start_of,
        budget=rules.budget[:-1],
        discount=rules.discount,
        allow_idle=rules.allow_idle,
        terminates=rules.terminates,
        gain=np.zeros((rules.horizon, 1)),
    )
