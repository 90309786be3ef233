"""`score`: one row of a comparison, without the reference policies."""

from dataclasses import replace

from baselines.comparison.rows import row_of
from baselines.comparison.scale import has_ceiling, scale_for
from baselines.comparison.table import Row
from ehdd_gym.progress import reporting
from solvers.core.hints import EnvLike, PolicyLike, ScoringMethod
from solvers.evaluation import value
from solvers.evaluation.plan import Scoring


@reporting("Scoring")
def score(
    policy: PolicyLike,
    env: EnvLike,
    *,
    deterministic: bool = True,
    method: ScoringMethod = "auto",
    episodes: int | None = None,
    seed: int = 0,
) -> Row:
    """Score one policy, from 0 for the random policy to 1 for the optimum.

    The first call on a scenario finds those two. Each later one costs what `solvers.evaluate` does.

    Args:
        policy: Whatever `solvers.evaluate` takes.
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        deterministic: False scores an agent's sampled actions.
        method: `"auto"`; `"exact"`, which refuses where it cannot be; or `"simulate"`.
        episodes: The fewest episodes to simulate for a value.
        seed: Fixes whatever is simulated.

    Returns:
        The policy's `Row` of `compare`, but for P_e and the distances to lookahead and to the frontier.

    Example:
        >>> import baselines
        >>> round(score(baselines.greedy_policy("EHDD-Pair-v0"), "EHDD-Pair-v0").score, 3)
        0.989
    """
    plan = value.plan_with_warnings(policy, env, Scoring(deterministic, method, episodes, seed))
    result, scale = value.score(plan), scale_for(plan.target, plan.options)
    row = row_of("policy", {"policy": result}, None, scale, has_ceiling(plan.target))
    return replace(row, kept_limit=scale.limit.is_kept(result), violation_rate=None) if scale.limit else row
