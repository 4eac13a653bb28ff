"""How good any policy can be: the exact optimum, or a proven upper bound."""

from typing import Any, NamedTuple

from baselines.families.catalogue import exact_work, family_of, is_cheap
from rmab_envs.core import checks
from rmab_envs.core.model import Model
from rmab_envs.unwrap import may_change_returns, model_of, step_limit

KINDS = ("exact optimum", "upper bound", "optimum in hindsight")


class Ceiling(NamedTuple):
    value: float
    kind: str  # one of KINDS


def whole_model(env: Any) -> Model:
    model, limit = model_of(env), step_limit(env)
    if limit is not None and limit < model.horizon:
        raise ValueError(
            f"max_episode_steps={limit} cuts episodes short of the {model.horizon} steps that the ceilings "
            "describe: set horizon instead"
        )
    if wrappers := may_change_returns(env):
        checks.warn(f"a ceiling is for the scenario's own rewards and episodes, whatever these wrappers do: {wrappers}")
    return model


def upper_bound(env: Any, method: str = "tightest") -> float:
    """A proven upper bound on the expected score of every policy.

    Why it is a bound: tax each served arm, and pay the tax on the whole budget back. A policy that keeps to
    the budget loses nothing, and the arms become separate problems, which backward induction solves exactly.
    That holds for any taxes. `method="paper"` takes the best tax for each stage where the horizon is true, and
    the best single tax where it is a truncation. The default also lets the tax vary by stage and by price
    level, and returns the least bound found.

    Truncation: each arm is solved over exactly `horizon` steps, and the budget is paid back over those
    steps, so the bound is on the truncated score itself, negative rewards or not.

    Poisson arrivals are bounded job by job. Service deferral's bound is its optimum plus the solver's proven error.
    A replay's is the mean over its windows of the exact optimum in hindsight, or of the bound where jobs are drawn.
    """
    checks.choice("method", method, ("tightest", "paper"))
    model = whole_model(env)
    return family_of(model).bound(model, method == "tightest")


def optimal_value(env: Any) -> float:
    """The expected score of the best policy.

    It comes from dynamic programming on the joint state, which raises a `NotApplicableError` past 5e7 states
    over all stages or 3e10 operations. Queues that meet the conditions of Iannello et al. have a closed form
    at any size. For service deferral the error is at most 1e-8 of the largest size squared in each slot.
    """
    model = whole_model(env)
    exact_work(model)
    return family_of(model).optimum(model)


def ceiling(env: Any) -> Ceiling:
    """The exact optimum where it is cheap, else the tightest bound, with a word for which."""
    model = whole_model(env)
    if is_cheap(model):
        return Ceiling(optimal_value(model), KINDS[0])
    return Ceiling(upper_bound(model), KINDS[1 + family_of(model).is_hindsight_optimum(model)])
