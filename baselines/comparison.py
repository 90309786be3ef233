"""`compare`: agents beside every reference policy."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain

from baselines.comparison_table import Comparison, Row
from baselines.heuristics import random_policy
from baselines.references import (
    BOUND_ROW,
    CHAIN_OPTIMUM_ROW,
    J_OPTIMUM_ROW,
    MIXED_ROW,
    OVERSPENDING_ROW,
    RESERVED_NAMES,
    reason_to_mix,
    reason_to_overspend,
    references_below_the_top,
    team_reference,
)
from baselines.score_scale import (
    ON_SCENARIO_ALONE,
    ScoreScale,
    bound_as_result,
    has_ceiling,
    score_reference,
    top_policy,
    with_solved_value,
)
from baselines.tables import printable
from ehdd_gym.envs import nesting
from ehdd_gym.errors import InputError, UnplayableError, check_flag
from ehdd_gym.progress import Progress, reporting
from ehdd_gym.resources import spell_count, usable_bytes
from ehdd_gym.scenario import Scenario, differing_fields
from solvers.toolkit import (
    EnvLike,
    ErrorProbability,
    Evaluation,
    EvaluationPlan,
    Policy,
    PolicyLike,
    Scoring,
    ScoringMethod,
    Target,
    inspect_env,
    measure_errors,
    optimum_in_reach,
    score,
    side_by_side,
)

# More than scoring one row takes.
_ROW_BYTES_PER_STATE, _ROW_BYTES = 130, 5 * 10**8
# A best score against the upper bound that needs no comment.
_NEAR_BOUND = 0.97


@reporting("Comparing")
def compare(
    env: EnvLike,
    agents: Mapping[str, PolicyLike] | None = None,
    *,
    deterministic: bool = True,
    fusion: bool = True,
    method: ScoringMethod = "auto",
    episodes: int | None = None,
    seed: int = 0,
    team: bool | None = None,
    copy: bool = True,
) -> Comparison:
    """Score agents beside the optimum and the reference policies.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        agents: A name for each policy. `solvers.evaluate` says what a policy may be.
        deterministic: False scores the agents' sampled actions.
        fusion: False leaves out the fusion centre's error rate P_e.
        method: `"auto"`; `"exact"`, which refuses where it cannot be; or `"simulate"`.
        episodes: The fewest to simulate for a value.
        seed: Fixes whatever is simulated.
        team: Whether to add a row for `solvers.solve_team`. By default it is added if an agent is a team, or the env
            is the PettingZoo one.
        copy: False scores the agents themselves and not copies of them, and so lets scoring change them.

    Example:
        >>> round(compare("EHDD-Pair-v0", fusion=False)["greedy"].score, 3)
        0.989
    """
    options, target = Scoring(deterministic, method, episodes, seed, copy, errors_follow=fusion), inspect_env(env)
    agents = _checked(agents, target.scenario)
    plans = {name: EvaluationPlan(agent, target, options) for name, agent in agents.items()}
    has_team = _is_about_teams(target, agents) if team is None else check_flag("team", team)
    changes = target.warn_of_changes()
    for plan in plans.values():
        plan.check()  # A policy that does not fit fails now, not after the solve.
    with Progress("Comparing") as progress:
        progress.update(0, "the two ends of the scale come first")
        # An env that cannot be scored fails here, before the solve.
        random = random_policy(target.scenario)
        plans["random"] = EvaluationPlan(random, target, options)
        results, error_rates = {"random": score_reference(random, target, options, plans["random"])}, {}
        if (best := top_policy(target)) is None:
            results[BOUND_ROW] = bound_as_result(target.scenario, seed)
        top = BOUND_ROW if best is None else _top_row(target)
        why_mixed = "" if MIXED_ROW in agents else reason_to_mix(target.scenario)
        why_overspending = "" if OVERSPENDING_ROW in agents else reason_to_overspend(target.scenario)
        references = {} if best is None else {top: best}
        references |= references_below_the_top(target.scenario, bool(why_mixed), bool(why_overspending))
        team_rows, on_team = team_reference(target.scenario, agents) if has_team else ({}, "")
        references |= team_rows | {"random": random}

        def measure(name: str) -> tuple[Evaluation, ErrorProbability | None]:
            # A plan keeps the policy's table for both its figures, and is then let go.
            plan = plans.pop(name, None) or EvaluationPlan(references[name], target, options)
            if name in agents:
                result = score(plan)
            else:
                result = results.get(name) or score_reference(references[name], target, options, plan)
            return result, _error_rate(plan) if fusion else None

        # A user's agent may not be safe in a thread, so the agents take turns.
        measured = chain(side_by_side(measure, list(references), _rows_at_once(target)), map(measure, agents))
        scored = [*references, *agents]
        for done, (name, (result, errors)) in enumerate(zip(scored, measured, strict=True), 1):
            progress.update(done / len(scored), f"{printable(name)} is scored")
            results[name] = result
            if errors:
                error_rates[name] = errors
    results[top] = with_solved_value(results[top], target)
    scale, names = ScoreScale(results[top], results["random"]), dict.fromkeys([top, *scored])
    rows = [_row(name, results, error_rates.get(name), scale, has_ceiling(target)) for name in names]
    notes = [*_table_notes(target, rows, changes), *filter(None, [why_overspending, why_mixed, on_team])]
    notes += [f"{name}: {own.note}" for name, own in references.items() if own.note]
    notes += _row_notes(target, rows, agents, error_rates, changes)
    return Comparison(target.scenario, rows, notes)


def _is_about_teams(target: Target, agents: dict[str, PolicyLike]) -> bool:
    has_team = any(
        agent.is_team if isinstance(agent, Policy) else isinstance(agent, list | tuple | Mapping)
        for agent in agents.values()
    )
    return has_team or any(map(nesting.is_pettingzoo_env, nesting.layers_of(target.env)))


def _rows_at_once(target: Target) -> int:
    """As many as memory allows, where each is scored from a table and no env is played."""
    if not has_ceiling(target):
        return 1
    return usable_bytes() // (_ROW_BYTES_PER_STATE * target.scenario.n_states + _ROW_BYTES)


def _error_rate(plan: EvaluationPlan) -> ErrorProbability | None:
    method: ScoringMethod = "simulate" if plan.options.method == "simulate" else "auto"
    try:
        return measure_errors(plan, replace(plan.options, method=method, episodes=None))
    except UnplayableError:
        # An env that ends its own episodes has no long run, and so no P_e.
        return None


def _checked(agents: Mapping[str, PolicyLike] | None, scenario: Scenario) -> dict[str, PolicyLike]:
    if agents is not None and not isinstance(agents, Mapping):
        raise InputError('agents: give a dict of names and policies, such as {"ppo": model}.')
    for name in agents or {}:
        if name in RESERVED_NAMES or (name == J_OPTIMUM_ROW and scenario.objective == "detection"):
            raise InputError(f"agents: {name!r} is the name of a reference row. Choose another.")
    return {str(name): agent for name, agent in (agents or {}).items()}


def _top_row(target: Target) -> str:
    """The name of the `top_policy`."""
    if optimum_in_reach(target.scenario) is None:
        return "lookahead"
    return CHAIN_OPTIMUM_ROW if target.replay else "optimal"


def _known(figure: float) -> float | None:
    return None if math.isnan(figure) else figure


def _row(
    name: str, results: dict[str, Evaluation], errors: ErrorProbability | None, scale: ScoreScale, has_gap: bool
) -> Row:
    result = results[name]
    own_score, score_error = scale.score(result)
    difference, difference_error = result.minus(results["lookahead"])
    return Row(
        policy=name,
        value=result.value,
        error_bound=result.error_bound,
        exact=result.exact,
        score=own_score,
        score_error=score_error,
        max_gap=sum(scale.best.minus(result)) if has_gap and name != BOUND_ROW else None,
        divergence=_known(result.divergence),
        violation_rate=_known(result.violation_rate),
        mean_power_mw=_known(result.mean_power_mw),
        versus_lookahead=difference,
        versus_lookahead_error=difference_error,
        error_probability=None if errors is None else errors.value,
        error_probability_bound=None if errors is None else errors.error_bound,
        note=result.note,
        error_probability_exact=None if errors is None else errors.exact,
    )


def _understatement(rows: list[Row]) -> str:
    """The optimum is at least the best row, which limits how loose the bound can be."""
    scored = [(row.score, row.score_error or 0.0, row.policy) for row in rows if row.score is not None]
    if not scored or max(scored)[0] >= _NEAR_BOUND:
        return ""
    score, error, name = max(scored)
    opening = f"The best row, {name}, scores only {score:.2f} against the bound, so the scores may understate"
    if score <= error:
        return f"{opening} by any factor."
    return f"{opening}: a true score is at most {math.ceil(100 / (score - error)) / 100:.2f} times the one shown."


def _table_notes(target: Target, rows: list[Row], changes: str) -> list[str]:
    top = rows[0].policy
    notes = [f"score = (value - random) / ({top} - random). Each ± is a 95% half-width."]
    if any(row.error_probability_exact for row in rows):
        notes[0] += " A P_e with no ± is exact."
    if top == BOUND_ROW:
        notes.append(
            f"The optimum ({spell_count(target.scenario.n_states)} states) is out of reach. The upper bound "
            "(± at 99.9%) stands in for it, so true scores are at least these."
        )
        notes += filter(None, [_understatement(rows[1:])])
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
    notes += filter(None, [changes, target.time_limit_note])
    if target.may_play_differently:
        notes.append(
            "The reference policies were solved for the scenario alone, whose optimum is no ceiling here: "
            "a score can exceed 1."
        )
    if target.bypassed:
        notes.append(f"The reference policies read the true state, and not what {target.bypassed} shows.")
    if rows[0].score is None:
        notes.append("No policy is measurably better than random here, so there are no scores.")
    return notes


def _row_notes(
    target: Target,
    rows: list[Row],
    agents: dict[str, PolicyLike],
    error_rates: dict[str, ErrorProbability],
    changes: str,
) -> list[str]:
    notes = []
    if alone := [row.policy for row in rows if row.note == ON_SCENARIO_ALONE]:
        notes.append(f"{', '.join(alone)}: {ON_SCENARIO_ALONE}.")
    for caveat in dict.fromkeys(caveat for errors in error_rates.values() for caveat in errors.caveats):
        notes.append(f"{', '.join(name for name in error_rates if caveat in error_rates[name].caveats)}: {caveat}")
    for row in rows:
        # What holds for the whole env has been said once already.
        own_note = row.note.replace(changes, "").replace(target.time_limit_note, "").strip(" .")
        if row.policy in agents and own_note and row.note != rows[1].note:
            notes.append(f"{row.policy}: {own_note}.")
    for name, agent in agents.items():
        if isinstance(agent, Policy) and (fields := differing_fields(agent.scenario, target.scenario)):
            notes.append(f"{name}: was made for another scenario ({fields}).")
    return notes
