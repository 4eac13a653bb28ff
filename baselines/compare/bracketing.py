"""`bracket`: the two ends between which the best possible expected return lies."""

from typing import Any, NamedTuple

from baselines.ceilings.proven import optimal_value
from baselines.compare import captions, standings
from baselines.compare.agent_lists import Agents
from baselines.compare.comparison import compare_agents
from baselines.evaluation.adjustment import LEAST_EPISODES
from baselines.evaluation.play import MAX_EPISODES
from baselines.families.catalogue import is_cheap
from rmab_envs.core import checks
from rmab_envs.core.checks import NotApplicableError
from rmab_envs.unwrap import EnvLike, model_of


class Bracket(NamedTuple):
    """The range that holds the best possible expected return.

    Attributes:
        low: What `agent` is known to reach: the low end of its 95% interval.
        high: The ceiling, or the high end of its 95% interval if it is sampled.
        agent: The name of the best agent, as `make_agent` and `evaluate` take a baseline's.
        kind: The kind of the ceiling. For the exact optimum, `low` equals `high`.
    """

    low: float
    high: float
    agent: str
    kind: str


def bracket(env: EnvLike, episodes: int | None = None, seed: int = 0, agents: Agents = None, **options: Any) -> Bracket:
    """How well the best policy can do: at least as well as the best known agent, and at most as well as the ceiling.

    These are the figures that `rmab compare` prints. Where the exact optimum is cheap, both ends are that, and nothing
    is played.

    Args:
        env: An id, a scenario file, an environment or a model.
        episodes: How many episodes each agent plays, 8 at least. More raise the low end. The default is that of
            `compare_agents`.
        seed: The seed of the first episode.
        agents: Agents to try beside the quick baselines, as `compare_agents` takes them.
        options: The other arguments of `compare_agents`. With `hindsight=True` the high end may be lower.

    Returns:
        The `Bracket`.

    Raises:
        NotApplicableError: For a replay, whose ceiling knows the future, or for a scenario that has no ceiling.
        ValueError: If an agent fails, or is clearly above the ceiling.

    Example:
        >>> found = bracket("EVCharging-v0", episodes=200)
        >>> found.low <= found.high
        True
    """
    model = model_of(env)
    if episodes is not None:
        checks.integer("episodes", episodes, LEAST_EPISODES, MAX_EPISODES)
    if model.replayed:
        raise NotApplicableError("a replay has no bracket, since its windows are a sample: use compare_agents")
    if is_cheap(model):
        best = optimal_value(env)
        return Bracket(best, best, "optimal", standings.EXACT)
    (result,) = compare_agents(agents, env, episodes, seed, baselines=True, **options).scenarios
    ceiling, ends = standings.shown_ceiling(result), standings.bracket(result)
    if ceiling is None:
        raise NotApplicableError("there is no ceiling: the scenario is past the solvers' limits, or describes no arms")
    if ends is None or captions.failures(result):
        raise ValueError(f"there is no bracket. {' '.join(captions.notes(result))}")
    return Bracket(float(ends[0]), float(ends[1]), standings.standings(result)[0].entry.name, ceiling.kind)
