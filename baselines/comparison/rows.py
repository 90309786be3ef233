"""`compare`: agents beside every reference policy.

    score = (value − the random policy's value) / (the top row's value − the random policy's value)

The *top row* is the optimum or, where that is out of reach, an upper bound on it. Under a limit on the mean power,
each value is first charged for any excess.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

import solvers
from baselines.comparison.notes import limit_notes, row_notes, table_notes
from baselines.comparison.scale import (
    ON_SCENARIO_ALONE,
    MeanLimit,
    ScoreScale,
    bound_as_result,
    has_ceiling,
    mean_limit_of,
    score_reference,
    top_policy,
    with_solved_value,
)
from baselines.comparison.table import Comparison, Row
from baselines.policies.heuristics import random_policy
from baselines.policies.references import (
    BOUND_ROW,
    CHAIN_OPTIMUM_ROW,
    RESERVED_NAMES,
    TEAM_ROW,
    references_below_the_top,
)
from baselines.policies.tuned_rule import RULE_ROW
from ehdd_gym.display.tables import printable
from ehdd_gym.envs import nesting
from ehdd_gym.errors import InputError, TooLargeError, UnplayableError, UnsettledError, check_flag
from ehdd_gym.progress import Progress, reporting
from ehdd_gym.resources import usable_bytes
from solvers.adapters.target import Target, inspect_env
from solvers.core.criterion import criterion_of
from solvers.core.hints import EnvLike, PolicyLike, ScoringMethod
from solvers.core.policy import Policy
from solvers.core.threads import side_by_side
from solvers.evaluation.energy import measure_energy
from solvers.evaluation.energy_table import EnergyReport
from solvers.evaluation.fusion_error import ErrorProbability, measure_errors
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.simulated_errors import TOO_RARE
from solvers.evaluation.value import Evaluation, score, with_power_charged
from solvers.solve import optimum_in_reach

# Scoring one row takes less memory than this.
_ROW_BYTES_PER_STATE, _ROW_BYTES = 130, 5 * 10**8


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
    rule: bool = False,
    energy: bool = False,
) -> Comparison:
    """Score agents beside the optimum and the reference policies.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        agents: A dict of names and policies. `solvers.evaluate` says what a policy may be.
        deterministic: False scores the agents' sampled actions.
        fusion: False leaves out the fusion centre's error rate P_e.
        method: `"auto"`; `"exact"`, which refuses where it cannot be; or `"simulate"`.
        episodes: The fewest episodes to simulate for a value.
        seed: Fixes whatever is simulated.
        team: Whether to add a row for `solvers.solve_team`. By default it is added if an agent is a team, or the env
            is the PettingZoo one.
        rule: Whether to add the row "tuned rule", for `baselines.tuned_rule_policy`.
        energy: Whether to add each policy's `solvers.energy_report`, as a second table and in `.energy`.

    Returns:
        A `Comparison`, which prints as a table. Index it by a policy's name for that policy's `Row`.

    Example:
        >>> round(compare("EHDD-Pair-v0", fusion=False)["greedy"].score, 3)
        0.989
    """
    check_flag("fusion", fusion)
    options, target = Scoring(deterministic, method, episodes, seed, errors_follow=fusion), inspect_env(env)
    if agents is not None and not isinstance(agents, Mapping):
        raise InputError('agents: give a dict of names and policies, such as {"ppo": model}.')
    agents = {str(name): agent for name, agent in (agents or {}).items()}
    has_team = _is_about_teams(target, agents) if team is None else check_flag("team", team)
    for name in set(agents) & {*RESERVED_NAMES, *[TEAM_ROW] * has_team, *[RULE_ROW] * check_flag("rule", rule)}:
        raise InputError(f"agents: {name!r} is the name of a reference row. Choose another.")
    scorer = _Scorer(target, options, agents, check_flag("energy", energy))
    target.warn_of_changes()
    scorer.check_agents()

    with Progress("Comparing") as progress:
        progress.update(0, "the two ends of the scale come first")
        # The random policy goes first, so that an env that cannot be scored fails before the solve.
        scorer.score_value("random", random := random_policy(target.scenario))
        best = top_policy(target)
        top = BOUND_ROW if best is None else _name_of_top_policy(target)
        if best is None:
            scorer.results[top] = bound_as_result(target.scenario, seed)
        middle, on_references = references_below_the_top(target.scenario, has_team, rule)
        references = ({} if best is None else {top: best}) | middle | {"random": random}
        scorer.score_all(references, progress)

    results = scorer.results | {top: with_solved_value(scorer.results[top], target)}
    scale = ScoreScale(results[top], results["random"], mean_limit_of(target.scenario))
    names = dict.fromkeys([top, *references, *agents])
    rows = [row_of(name, results, scorer.error_rates.get(name), scale, has_ceiling(target)) for name in names]
    if scale.limit:
        rows = _beside_the_limit(rows, results, scale.limit, target, agents)
        on_references[:0] = limit_notes(scale.limit, rows)
    on_references += [f"{name}: {policy.note}" for name, policy in references.items() if policy.note]
    notes = [*table_notes(target, rows), *on_references, *row_notes(target, scorer.remarks_by_row(names), agents)]
    reports = {name: scorer.energy[name] for name in names if name in scorer.energy}
    return Comparison(target.scenario, rows, [*notes, *dict.fromkeys(scorer.notes_on_energy)], reports)


class _Scorer:
    """Finds each row's value, in `results`, and its P_e, in `error_rates`, and maybe its `energy`, all by name."""

    def __init__(self, target: Target, options: Scoring, agents: dict[str, PolicyLike], with_energy: bool) -> None:
        self._with_energy = with_energy
        self._target, self._options, self._agents = target.as_yardstick(), options, agents
        # A plan keeps its policy's table, which can be large, from the value until P_e has been found.
        self._plans = {name: EvaluationPlan(agent, target, options) for name, agent in agents.items()}
        self.results: dict[str, Evaluation] = {}
        self.error_rates: dict[str, ErrorProbability] = {}
        self.energy: dict[str, EnergyReport] = {}
        self.notes_on_energy: list[str] = []
        self._remarks: defaultdict[str, list[str]] = defaultdict(list)  # on single rows

    def check_agents(self) -> None:
        """Raise now, and not after the solve, if an agent does not fit the env."""
        for plan in self._plans.values():
            plan.check()

    def score_value(self, name: str, reference: Policy) -> None:
        self.results[name], plan = score_reference(reference, self._target, self._options)
        if plan is not None:
            self._plans[name] = plan
            return
        self._remarks[name].append(f"{ON_SCENARIO_ALONE}.")
        if self._with_energy:
            self.notes_on_energy.append("The reference policies have no energy report on this env.")

    def _find_energy(self, name: str, plan: EvaluationPlan) -> None:
        try:
            self.energy[name] = measure_energy(plan, _for_the_long_run(plan.options))
        except UnplayableError as error:
            self.notes_on_energy.append(f"An energy report is left out. {error}")

    def _find_error_rate(self, name: str, plan: EvaluationPlan) -> None:
        try:
            self.error_rates[name] = errors = measure_errors(plan, _for_the_long_run(plan.options))
            self._remarks[name] += [TOO_RARE] * errors.rests_on_few
        except UnsettledError:
            self._remarks[name].append("P_e is left out, since it is still drifting where it is measured.")
        except UnplayableError:
            pass  # An env that ends its own episodes has no long run, and so no P_e.

    def remarks_by_row(self, names: Iterable[str]) -> dict[str, list[str]]:
        """An agent's own are left out where lookahead has them too, since they are then about the env."""
        usual = self.results["lookahead"].own_notes
        of_agents = {
            name: self.results[name].own_notes for name in self._agents if self.results[name].own_notes != usual
        }
        return {name: [*of_agents.get(name, ()), *self._remarks[name]] for name in names}

    def score_all(self, references: dict[str, Policy], progress: Progress) -> None:
        """Score the references side by side, and then the agents in turn, since those may not be safe in a thread."""

        def score_row(name: str) -> None:
            if name in self._agents:
                self.results[name] = score(self._plans[name])
            elif name not in self.results:
                self.score_value(name, references[name])
            if (plan := self._plans.pop(name, None)) is None:
                return
            if self._with_energy:
                self._find_energy(name, plan)
            if self._options.errors_follow:
                self._find_error_rate(name, plan)

        names = [*references, *self._agents]
        of_references = side_by_side(score_row, list(references), _rows_at_once(self._target))
        scored = zip(names, chain(of_references, map(score_row, self._agents)), strict=True)
        for done, (name, _) in enumerate(scored, 1):
            progress.update(done / len(names), f"{printable(name)} is scored")


def _is_about_teams(target: Target, agents: dict[str, PolicyLike]) -> bool:
    has_team = any(
        agent.is_team if isinstance(agent, Policy) else isinstance(agent, list | tuple | Mapping)
        for agent in agents.values()
    )
    return has_team or any(map(nesting.is_pettingzoo_env, nesting.layers_of(target.env)))


def _rows_at_once(target: Target) -> int:
    """Return how many rows may be scored at once: as many as memory allows, or one where an env is played."""
    if not has_ceiling(target):
        return 1
    return usable_bytes() // (_ROW_BYTES_PER_STATE * target.scenario.n_states + _ROW_BYTES)


def _for_the_long_run(options: Scoring) -> Scoring:
    """Return the options without `method="exact"` and `episodes`, which are for the value alone."""
    return replace(options, method="simulate" if options.method == "simulate" else "auto", episodes=None)


def _name_of_top_policy(target: Target) -> str:
    if optimum_in_reach(target.scenario) is None:
        return "lookahead"
    return CHAIN_OPTIMUM_ROW if target.replay else "optimal"


def _beside_the_limit(
    rows: list[Row], results: dict[str, Evaluation], limit: MeanLimit, target: Target, agents: Collection[str]
) -> list[Row]:
    """Return the rows with their figures for a limit on the mean power. The upper bound has none."""
    frontier = None
    if has_ceiling(target) and optimum_in_reach(target.scenario) is not None:
        with suppress(TooLargeError):  # At some other price the batteries may settle too slowly for a proof.
            frontier = solvers.frontier(target.scenario)

    def completed(row: Row) -> Row:
        result = results[row.policy]
        # The reference policies are made to keep it on the scenario's own chain.
        is_kept = (row.policy not in agents and has_ceiling(target) and not result.exact) or limit.is_kept(result)
        row = replace(row, kept_limit=is_kept, violation_rate=None)
        if frontier is None:
            return row
        # The frontier's slope turns a simulated power's error into one of value.
        place = np.searchsorted(frontier.power_mw, result.mean_power_mw, side="right") - 1
        slope = criterion_of(target.scenario).value_of(float(frontier.multiplier[place]))
        error = frontier.error_bound + with_power_charged(result, slope, result.mean_power_mw).error_bound
        below = max(frontier.value_at(result.mean_power_mw) - result.value, 0.0)
        return replace(row, below_frontier=below, below_frontier_error=error)

    return [row if row.policy == BOUND_ROW else completed(row) for row in rows]


def _known(figure: float) -> float | None:
    """Return the figure, or None for one that the upper bound does not have."""
    return None if math.isnan(figure) else figure


def row_of(
    name: str, results: dict[str, Evaluation], errors: ErrorProbability | None, scale: ScoreScale, has_gap: bool
) -> Row:
    result = results[name]
    own_score, score_error = scale.score(result)
    difference, difference_error = result.minus(results["lookahead"]) if "lookahead" in results else (None, None)
    return Row(
        policy=name,
        value=result.value,
        error_bound=result.error_bound,
        exact=result.exact,
        score=own_score,
        score_error=score_error,
        max_gap=sum(scale.best.minus(scale.charged(result))) if has_gap and name != BOUND_ROW else None,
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
