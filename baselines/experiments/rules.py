"""What a run counts for."""

from typing import Any

from ehdd_gym.scenario import Scenario

# A learner may finish its last rollout, and so pass the budget of steps a little.
_MOST_OF_BUDGET = 1.05
# A learner can only estimate its mean power. A smaller excess than this is charged for, in its score.
_MOST_OF_LIMIT = 1.01


def over_budget(steps: int, budget_steps: int | None) -> str:
    """Return why a run of so many steps fails, or nothing."""
    if budget_steps is None or steps <= _MOST_OF_BUDGET * budget_steps:
        return ""
    return (
        f"it took {steps:,} steps, which is over 5% more than the budget of {budget_steps:,}. "
        "Train for the `steps` that are given, in whole rollouts that fit, or raise the budget"
    )


def counted(point: dict[str, Any], scenario: Scenario) -> dict[str, Any]:
    """Return the columns that say how a point of a learning curve counts."""
    is_far_over = point["kept_limit"] is False and point["mean_power_mw"] > _MOST_OF_LIMIT * scenario.power_budget_mw
    score = None if point["score"] is None else 0.0 if is_far_over else max(point["score"], 0.0)
    return {"far_over_limit": is_far_over, "counted_score": score}
