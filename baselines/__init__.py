"""Index policies, ceilings and evaluation for the rmab-envs environments."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from baselines.agents.base import Agent, AgentLike, Policy
    from baselines.ceilings.hindsight import hindsight_bound
    from baselines.ceilings.proven import ceiling, optimal_value, upper_bound
    from baselines.ceilings.relaxed import relax
    from baselines.compare.bracketing import Bracket, bracket
    from baselines.compare.comparison import compare_agents
    from baselines.compare.results import Results, load_results
    from baselines.compare.sweeps import sweep
    from baselines.compare.trained import AgentFactory, Trained
    from baselines.evaluation.play import Evaluation, evaluate
    from baselines.explanation.explain import explain
    from baselines.explanation.report import Explanation
    from baselines.families.catalogue import agents_for, make_agent, register_agent
    from baselines.learning import load_agent, train
    from baselines.solvers.deferral_rules import approximation_bound, tune_incentives
    from baselines.solvers.solved_relaxation import Relaxation
    from baselines.solvers.whittle import NotIndexableError, gittins_indices, whittle_indices
    from rmab_envs.core.checks import NotApplicableError
    from rmab_envs.queues import myopic_throughput
    from rmab_envs.unwrap import EnvLike

# Names load on first use, so that `rmab --help` does not wait for numba.
_HOMES = {
    "baselines.agents.base": ("Agent", "AgentLike", "Policy"),
    "rmab_envs.unwrap": ("EnvLike",),
    "baselines.families.catalogue": ("agents_for", "make_agent", "register_agent"),
    "baselines.ceilings.hindsight": ("hindsight_bound",),
    "baselines.ceilings.proven": ("ceiling", "optimal_value", "upper_bound"),
    "baselines.evaluation.play": ("Evaluation", "evaluate"),
    "baselines.ceilings.relaxed": ("relax",),
    "baselines.explanation.explain": ("explain",),
    "baselines.explanation.report": ("Explanation",),
    "baselines.solvers.solved_relaxation": ("Relaxation",),
    "baselines.solvers.deferral_rules": ("approximation_bound", "tune_incentives"),
    "baselines.solvers.whittle": ("NotIndexableError", "gittins_indices", "whittle_indices"),
    "baselines.compare.bracketing": ("Bracket", "bracket"),
    "baselines.compare.comparison": ("compare_agents",),
    "baselines.compare.results": ("Results", "load_results"),
    "baselines.compare.sweeps": ("sweep",),
    "baselines.compare.trained": ("AgentFactory", "Trained"),
    "baselines.learning": ("load_agent", "train"),
    "rmab_envs.core.checks": ("NotApplicableError",),
    "rmab_envs.queues": ("myopic_throughput",),
}
__all__ = [
    "Agent",
    "AgentFactory",
    "AgentLike",
    "Bracket",
    "EnvLike",
    "Evaluation",
    "Explanation",
    "NotApplicableError",
    "NotIndexableError",
    "Policy",
    "Relaxation",
    "Results",
    "Trained",
    "agents_for",
    "approximation_bound",
    "bracket",
    "ceiling",
    "compare_agents",
    "evaluate",
    "explain",
    "gittins_indices",
    "hindsight_bound",
    "load_agent",
    "load_results",
    "make_agent",
    "myopic_throughput",
    "optimal_value",
    "register_agent",
    "relax",
    "sweep",
    "train",
    "tune_incentives",
    "upper_bound",
    "whittle_indices",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:  # asked for each submodule, and the command must not wait for Gymnasium either
        raise AttributeError(f"module 'baselines' has no attribute {name!r}")
    from rmab_envs import lazy

    return lazy.attributes(__name__, _HOMES)(name)


def __dir__() -> list[str]:
    return __all__
