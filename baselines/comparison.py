"""`compare`: agents beside every reference policy."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from itertools import chain
from typing import Any

import solvers
from baselines import heuristics
from baselines.tables import plus_minus, printable, text_table, with_error
from baselines.yardstick import (
    ON_SCENARIO_ALONE,
    Yardstick,
    has_ceiling,
    optimum_in_reach,
    score_reference,
    solving_seconds,
    yardstick_for,
)
from ehdd_gym.errors import InputError, TooLargeError
from ehdd_gym.model import build_model
from ehdd_gym.resources import spell_count, usable_bytes
from ehdd_gym.scenario import Scenario, format_version_for, stored_fields
from solvers.toolkit import (
    MAX_STATES,
    TOO_RARE,
    EnvLike,
    ErrorProbability,
    Evaluation,
    Matchup,
    Policy,
    PolicyLike,
    Progress,
    Scoring,
    ScoringMethod,
    Target,
    UnplayableError,
    announce,
    cached_dual,
    differing_fields,
    exact_seconds,
    inspect_env,
    match,
    measure_errors,
    names_of,
    score,
    side_by_side,
    warn_of_scoring,
)

BOUND_ROW, CHAIN_OPTIMUM_ROW, J_OPTIMUM_ROW = "upper bound", "chain optimal", "J-optimal"
REFERENCE_POLICIES: dict[str, Callable[[Scenario], Policy]] = {
    "lookahead": solvers.solve_lookahead,
    "myopic": heuristics.myopic_policy,
    "greedy": heuristics.greedy_policy,
    "trimmed suboptimal": heuristics.trimmed_suboptimal_policy,
    "suboptimal": lambda scenario: cached_dual(build_model(scenario)),
}
# More than scoring one row takes.
_ROW_BYTES_PER_STATE, _ROW_BYTES = 130, 5 * 10**8
RESERVED_NAMES = ("optimal", BOUND_ROW, CHAIN_OPTIMUM_ROW, *REFERENCE_POLICIES, "random")


def j_optimum(scenario: Scenario) -> Policy | None:
    """The paper's optimal policy: the best for the divergence within the budget. None where that is out of reach."""
    return optimum_in_reach(scenario.replace(objective="divergence", constraint="hard", multiplier=None))


@dataclass(frozen=True)
class Row:
    """One policy's figures; docs/solvers.md defines them. None marks one that does not apply."""

    policy: str
    value: float
    error_bound: float
    exact: bool
    score: float | None
    score_error: float | None
    max_gap: float | None
    divergence: float | None
    violation_rate: float | None
    mean_power_mw: float | None
    versus_lookahead: float
    versus_lookahead_error: float
    error_probability: float | None = None
    error_probability_bound: float | None = None
    note: str = ""
    error_probability_exact: bool | None = None


@dataclass(frozen=True)
class Comparison:
    """Prints as a table. `comparison["myopic"]` is that policy's row, and `to_dict()` is the JSON form."""

    scenario: Scenario
    rows: list[Row]
    notes: list[str]

    def __getitem__(self, policy: str) -> Row:
        return {row.policy: row for row in self.rows}[policy]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def to_dict(self) -> dict[str, Any]:
        """What `ehdd compare --json` prints."""
        rows, fields = [asdict(row) for row in self.rows], stored_fields(self.scenario)
        return {
            "format_version": format_version_for(fields),
            "scenario": fields,
            "rows": rows,
            "notes": self.notes,
        }

    def __str__(self) -> str:
        is_divergence = self.scenario.objective == "divergence" and self.scenario.reward_table is None
        reward_heading = "divergence" if is_divergence else "before penalty"
        lines = [_cells(row, not self["lookahead"].exact, reward_heading) for row in self.rows]
        columns = [name for name in lines[0] if any(line[name] != "-" for line in lines) or name == "score"]
        table = text_table(columns, ([line[name] for name in columns] for line in lines))
        return "\n".join([table, *map(printable, self.notes)])

    __repr__ = __str__


def _error_rate_cell(row: Row) -> str:
    rate, bound = row.error_probability, row.error_probability_bound
    if rate is None or bound is None or rate >= 0.005:
        return with_error(rate, None if row.error_probability_exact else bound, 4)
    return f"{rate:.2e}" if row.error_probability_exact and bound < 1e-3 * rate else f"{rate:.2e} ± {bound:.0e}"


def _cells(row: Row, paired: bool, reward_heading: str) -> dict[str, str]:
    shows_difference = paired and row.policy != "lookahead"
    shown_score_error = row.score_error if (row.score_error or 0) > 5e-5 else None
    return {
        "policy": row.policy,
        "value": with_error(row.value, None, 4),
        "error": "exact" if row.exact else plus_minus(row.error_bound, 4),
        "score": with_error(row.score, shown_score_error, 4),
        "gap ≤": with_error(row.max_gap, None, 4),
        "vs lookahead": with_error(row.versus_lookahead, row.versus_lookahead_error, 3) if shows_difference else "-",
        reward_heading: with_error(row.divergence, None, 4),
        "over budget": "-" if row.violation_rate is None else f"{row.violation_rate:.1%}",
        "power mW": with_error(row.mean_power_mw, None, 3),
        "P_e": _error_rate_cell(row),
    }


def compare(
    env: EnvLike,
    agents: Mapping[str, PolicyLike] | None = None,
    *,
    deterministic: bool = True,
    fusion: bool = True,
    method: ScoringMethod = "auto",
    episodes: int | None = None,
    seed: int = 0,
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

    Example:
        >>> round(compare("EHDD-Pair-v0", fusion=False)["greedy"].score, 3)
        0.989
    """
    options, target = Scoring(deterministic, method, episodes, seed), inspect_env(env)
    agents = _checked(agents, target.scenario)
    # A policy that does not fit fails now, not after the solve.
    agent_matchups = {name: match(agent, target, deterministic, seed) for name, agent in agents.items()}
    changes = warn_of_scoring(target)
    for matchup in agent_matchups.values():
        matchup.warn()
    _announce_a_long_wait(target, agent_matchups, options)
    with Progress("Comparing") as progress:
        yardstick = yardstick_for(target, options)
        top = _top_row(target, yardstick)
        references = _references(target.scenario, top, yardstick)
        matchups = {name: match(policy, target, seed=seed) for name, policy in references.items()} | agent_matchups
        results, error_rates = {top: yardstick.best, "random": yardstick.random}, {}

        def measure(name: str) -> tuple[Evaluation, ErrorProbability | None]:
            # A copy keeps the policy's table for both its figures, and then lets it go.
            matchup = replace(matchups[name])
            if name in agents:
                result = score(matchup, options)
            else:
                result = results.get(name) or score_reference(references[name], target, options, matchup)
            return result, _error_rate(matchup, options) if fusion else None

        # A user's agent may not be safe in a thread, so the agents take turns.
        measured = chain(side_by_side(measure, list(references), _rows_at_once(target)), map(measure, agents))
        for done, (name, (result, errors)) in enumerate(zip(matchups, measured, strict=True), 1):
            progress.update(done / len(matchups), f"{printable(name)} is scored")
            results[name] = result
            if errors:
                error_rates[name] = errors
    names = dict.fromkeys([top, *matchups])
    rows = [_row(name, results, error_rates.get(name), yardstick, has_ceiling(target)) for name in names]
    notes = _table_notes(target, rows, changes) + _row_notes(target, rows, agents, error_rates, changes)
    return Comparison(target.scenario, rows, notes)


def _rows_at_once(target: Target) -> int:
    """As many as memory allows, where each is scored from a table and no env is played."""
    if target.scenario.n_states > MAX_STATES or not has_ceiling(target):
        return 1
    return usable_bytes() // (_ROW_BYTES_PER_STATE * target.scenario.n_states + _ROW_BYTES)


def _announce_a_long_wait(target: Target, agents: dict[str, Matchup], options: Scoring) -> None:
    # Five of the reference rows look at the whole state, as this stand-in does, and they overlap a little.
    stand_in = match(heuristics.Trimmed(heuristics.greedy_policy(target.scenario)), target)
    scoring_s = 4 * exact_seconds(stand_in, options) + sum(exact_seconds(own, options) for own in agents.values())
    solving_s = solving_seconds(target.scenario) * (2 if target.scenario.objective == "detection" else 1)
    if scoring_s > solving_s / 2:
        quicker_way = 'With --simulate (method="simulate") the values are simulated instead, which is far quicker.'
    else:
        quicker_way = (
            "Most of that solves for the optimum. solvers.evaluate and solvers.upper_bound give a value and a bound "
            "without it."
        )
    announce("This comparison", scoring_s + solving_s, quicker_way)


def _references(scenario: Scenario, top: str, yardstick: Yardstick) -> dict[str, Policy]:
    """In the table's order. The upper bound's row has no policy."""
    references = {} if yardstick.policy is None else {top: yardstick.policy}
    if scenario.objective == "detection" and (for_divergence := j_optimum(scenario)):
        references[J_OPTIMUM_ROW] = for_divergence
    for name, make in REFERENCE_POLICIES.items():
        try:
            references[name] = make(scenario)
        except TooLargeError:
            if name != "myopic":
                raise
    return references | {"random": heuristics.random_policy(scenario)}


def _error_rate(matchup: Matchup, options: Scoring) -> ErrorProbability | None:
    method: ScoringMethod = "simulate" if options.method == "simulate" else "auto"
    try:
        return measure_errors(matchup, Scoring(options.deterministic, method, seed=options.seed))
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


def _top_row(target: Target, yardstick: Yardstick) -> str:
    if yardstick.policy is None:
        return BOUND_ROW
    if not has_ceiling(target) and optimum_in_reach(target.scenario) is None:
        return "lookahead"
    return CHAIN_OPTIMUM_ROW if target.replay else "optimal"


def _known(figure: float) -> float | None:
    return None if math.isnan(figure) else figure


def _row(
    name: str, results: dict[str, Evaluation], errors: ErrorProbability | None, yardstick: Yardstick, has_gap: bool
) -> Row:
    result = results[name]
    own_score, score_error = yardstick.score(result)
    difference, difference_error = result.minus(results["lookahead"])
    return Row(
        policy=name,
        value=result.value,
        error_bound=result.error_bound,
        exact=result.exact,
        score=own_score,
        score_error=score_error,
        max_gap=sum(yardstick.best.minus(result)) if has_gap and name != BOUND_ROW else None,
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
    if target.scenario.objective == "detection":
        notes.append("Lookahead and the suboptimal policies are those for the divergence, scored on this reward.")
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
    if bypassed := [layer for layer in target.unknown if not layer.may_change_problem]:
        notes.append(f"The reference policies read the true state, and not what {names_of(bypassed)} shows.")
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
    if rare := [name for name, errors in error_rates.items() if TOO_RARE in errors.note]:
        notes.append(f"{', '.join(rare)}: {TOO_RARE}")
    for row in rows:
        # What holds for the whole env has been said once already.
        own_note = row.note.replace(changes, "").replace(target.time_limit_note, "").strip(" .")
        if row.policy in agents and own_note and row.note != rows[1].note:
            notes.append(f"{row.policy}: {own_note}.")
    for name, agent in agents.items():
        if isinstance(agent, Policy) and (fields := differing_fields(agent.scenario, target.scenario)):
            notes.append(f"{name}: was made for another scenario ({fields}).")
    return notes
