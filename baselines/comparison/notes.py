"""The notes under a comparison's table, which say what its figures mean and what they leave out."""

import math
from collections.abc import Mapping

from baselines.comparison.scale import MeanLimit
from baselines.comparison.table import Row, value_name
from baselines.policies.references import BOUND_ROW, J_OPTIMUM_ROW
from ehdd_gym.resources import spell_count
from ehdd_gym.scenario import differing_fields
from solvers.adapters.target import Target
from solvers.core.hints import PolicyLike
from solvers.core.policy import Policy

ON_THE_LONG_RUN = "Each value is the average reward a slot, in the long run."
# A best score against the upper bound that needs no comment.
_NEAR_BOUND = 0.97


def _understatement(rows: list[Row]) -> str:
    """Return a note on how far scores against the upper bound may understate, or "" if that is little.

    The optimum is at least the best row, which limits how loose the bound can be.
    """
    scored = [(row.score, row.score_error or 0.0, row.policy) for row in rows if row.score is not None]
    if not scored or max(scored)[0] >= _NEAR_BOUND:
        return ""
    score, error, name = max(scored)
    opening = f"The best row, {name}, scores only {score:.2f} against the bound, so the scores may understate"
    if score <= error:
        return f"{opening} by any factor."
    return f"{opening}: a true score is at most {math.ceil(100 / (score - error)) / 100:.2f} times the one shown."


def table_notes(target: Target, rows: list[Row]) -> list[str]:
    """Return the notes that hold for every row. The first row is the one that scores 1."""
    top = rows[0].policy
    notes = [f"score = ({value_name(target.scenario)} - random) / ({top} - random). Each ± is a 95% half-width."]
    if any(row.error_probability_exact for row in rows):
        notes[0] += " A P_e with no ± is exact."
    if target.scenario.criterion == "average":
        notes.append(ON_THE_LONG_RUN)
    if top == BOUND_ROW:
        notes.append(
            f"The optimum ({spell_count(target.scenario.n_states)} states) is out of reach. The upper bound "
            "(± at 99.9%) stands in for it, so true scores are at least these."
        )
        notes += filter(None, [rows[0].note, _understatement(rows[1:])])
    if target.scenario.objective == "detection":
        notes.append("The suboptimal policies are those for the divergence, scored on this reward.")
        if left_out := [name for name in (J_OPTIMUM_ROW, "myopic") if name not in [row.policy for row in rows]]:
            notes.append(f"Left out, as too large to find: {', '.join(left_out)}.")
    if target.replay:
        notes.append(f"{target.replay.trace}.")
        notes.append(
            "The harvest is replayed from the trace. The reference policies were solved for the fitted chain, "
            "whose optimum is no ceiling here: a score can exceed 1."
        )
    notes += filter(None, [target.describe_changes(), target.time_limit_note, target.multiplier_note])
    if target.may_play_differently:
        notes.append(
            "The reference policies were solved for the scenario alone, whose optimum is no ceiling here: "
            "a score can exceed 1."
        )
    elif target.actions_changed_by:
        notes.append(f"The reference policies act on the scenario itself, and not through {target.actions_changed_by}.")
    if target.hidden_by:
        notes.append(f"The reference policies read the true state, and not what {target.hidden_by} shows.")
    if rows[0].score is None:
        notes.append("No policy is measurably better than random here, so there are no scores.")
    return notes


def limit_notes(limit: MeanLimit, rows: list[Row]) -> list[str]:
    """Return the notes on a limit on the mean power."""
    price = "the safe multiplier" if rows[0].policy == BOUND_ROW else "the optimum's own multiplier"
    notes = [
        f"The limit is {limit.limit_mw:g} mW on the mean power. Scores and gaps charge any excess at "
        f"{limit.multiplier:.4g} per mW ({price})."
    ]
    if broke := [row.policy for row in rows if row.kept_limit is False]:
        notes.append(f"{', '.join(broke)}: broke the limit, and so is no solution, whatever the score.")
    if undecided := [row.policy for row in rows if row.kept_limit is None and row.mean_power_mw is not None]:
        notes.append(
            f"{', '.join(undecided)}: is too near the limit to tell whether it is kept. More episodes may tell."
        )
    return notes


def row_notes(target: Target, remarks: Mapping[str, list[str]], agents: Mapping[str, PolicyLike]) -> list[str]:
    """Return each remark once, after the names of the rows that it is about."""
    notes = [
        f"{', '.join(name for name in remarks if remark in remarks[name])}: {remark}"
        for remark in dict.fromkeys(remark for own in remarks.values() for remark in own)
    ]
    for name, agent in agents.items():
        if isinstance(agent, Policy) and (fields := differing_fields(agent.scenario, target.scenario)):
            notes.append(f"{name}: was made for another scenario ({fields}).")
    return notes
