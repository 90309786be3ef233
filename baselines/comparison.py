"""`compare`: agents beside every reference policy."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import solvers
from baselines import heuristics
from baselines.tables import plus_minus, printable, text_table, with_error
from baselines.yardstick import Yardstick, measure, optimum_in_reach, yardstick_for
from ehdd_gym.errors import InputError
from ehdd_gym.model.arrays import build_model
from ehdd_gym.resources import spell_count
from ehdd_gym.scenario import Scenario
from solvers import targets
from solvers.policy import Policy
from solvers.progress import Progress
from solvers.scoring.actor import Actor
from solvers.scoring.evaluation import Evaluation
from solvers.suboptimal import cached_dual

FORMAT_VERSION = 1
BOUND_ROW, CHAIN_OPTIMUM_ROW = "upper bound", "chain optimal"
REFERENCE_POLICIES = {
    "lookahead": solvers.solve_lookahead,
    "myopic": heuristics.myopic_policy,
    "greedy": heuristics.greedy_policy,
    "trimmed suboptimal": heuristics.trimmed_suboptimal_policy,
    "suboptimal": lambda scenario: cached_dual(build_model(scenario)),
}
RESERVED_NAMES = ("optimal", BOUND_ROW, CHAIN_OPTIMUM_ROW, *REFERENCE_POLICIES, "random")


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


@dataclass(frozen=True)
class Comparison:
    """Prints as a table. `comparison["myopic"]` is that policy's row, and `to_dict()` is the JSON form."""

    scenario: Scenario
    rows: list[Row]
    notes: list[str]

    def __getitem__(self, policy: str) -> Row:
        return {row.policy: row for row in self.rows}[policy]

    def __iter__(self) -> Any:
        return iter(self.rows)

    def to_dict(self) -> dict[str, Any]:
        rows = [asdict(row) for row in self.rows]
        return {
            "format_version": FORMAT_VERSION,
            "scenario": self.scenario.to_dict(),
            "rows": rows,
            "notes": self.notes,
        }

    def __str__(self) -> str:
        lines = [_cells(row, paired=not self["lookahead"].exact) for row in self.rows]
        columns = [name for name in lines[0] if any(line[name] != "-" for line in lines) or name == "score"]
        table = text_table(columns, ([line[name] for name in columns] for line in lines))
        return "\n".join([table, *map(printable, self.notes)])

    __repr__ = __str__


def _cells(row: Row, paired: bool) -> dict[str, str]:
    error_rate = with_error(row.error_probability, row.error_probability_bound, 4)
    if row.error_probability is not None and row.error_probability < 0.005:
        error_rate = f"{row.error_probability:.2e} ± {row.error_probability_bound:.0e}"
    shows_difference = paired and row.policy != "lookahead"
    return {
        "policy": row.policy,
        "value": with_error(row.value, None, 4),
        "error": "exact" if row.exact else plus_minus(row.error_bound, 4),
        "score": with_error(row.score, row.score_error if (row.score_error or 0) > 5e-5 else None, 4),
        "gap ≤": with_error(row.max_gap, None, 4),
        "vs lookahead": with_error(row.versus_lookahead, row.versus_lookahead_error, 3) if shows_difference else "-",
        "divergence": with_error(row.divergence, None, 4),
        "over budget": "-" if row.violation_rate is None else f"{row.violation_rate:.1%}",
        "power mW": with_error(row.mean_power_mw, None, 3),
        "P_e": error_rate,
    }


def compare(
    env: Any,
    agents: Mapping[str, Any] | None = None,
    *,
    deterministic: bool = True,
    fusion: bool = True,
    method: str = "auto",
    episodes: int | None = None,
    seed: int = 0,
) -> Comparison:
    """Score `agents`, a dict of names and policies, beside the reference policies.

    `fusion=False` leaves out P_e. `deterministic`, `method`, `episodes` and `seed` are as in `solvers.evaluate`.

    >>> round(compare("EHDD-Pair-v0", fusion=False)["greedy"].score, 3)
    0.989
    """
    target, agents = targets.inspect(env), {} if agents is None else agents
    if not isinstance(agents, Mapping):
        raise InputError('agents: give a dict of names and policies, such as {"ppo": model}.')
    for name, agent in agents.items():
        if name in RESERVED_NAMES:
            raise InputError(f"agents: {name!r} is the name of a reference row. Choose another.")
        Actor(agent, target)  # A policy that does not fit fails now, not after the solve.
    scenario = target.scenario
    simulation: dict[str, Any] = {"method": method, "episodes": episodes, "seed": seed}
    replayed = bool(target.replay_options)
    with Progress("Comparing") as progress:
        standard = method == "auto" and episodes is None and seed == 0 and not replayed
        yardstick = yardstick_for(scenario) if standard else measure(target, **simulation)
        policies: dict[str, Any] = {name: make(scenario) for name, make in REFERENCE_POLICIES.items()}
        policies |= {"random": heuristics.random_policy(scenario)} | {str(name): agents[name] for name in agents}
        top = BOUND_ROW if yardstick.policy is None else "optimal"
        if replayed:
            top = CHAIN_OPTIMUM_ROW if optimum_in_reach(scenario) else "lookahead"
        policies = {top: yardstick.policy} | policies
        results, error_rates = {top: yardstick.best, "random": yardstick.random}, {}
        for done, (name, policy) in enumerate(policies.items()):
            progress.update(done / len(policies), printable(name))
            if name not in results:
                results[name] = solvers.evaluate(policy, target, deterministic=deterministic, **simulation)
            if fusion and policy is not None:
                error_rates[name] = _error_rate(policy, target, deterministic, seed)
    rows = [_row(name, results[name], results["lookahead"], yardstick, replayed) for name in policies]
    rows = [replace(row, **error_rates.get(row.policy, {})) for row in rows]
    return Comparison(scenario, rows, _notes(scenario, rows, agents, replayed))


def _error_rate(policy: Any, target: targets.Target, deterministic: bool, seed: int) -> dict[str, Any]:
    if target.is_geometric and Actor(policy, target).target.unknown:
        return {}
    rate = solvers.error_probability(policy, target, deterministic=deterministic, seed=seed)
    return {"error_probability": rate.value, "error_probability_bound": rate.error_bound}


def _row(name: str, result: Evaluation, lookahead: Evaluation, yardstick: Yardstick, replayed: bool) -> Row:
    has_gap = not replayed and name != BOUND_ROW
    max_gap = sum(yardstick.best.minus(result)) if has_gap else None
    usage = [None if math.isnan(x) else x for x in (result.divergence, result.violation_rate, result.mean_power_mw)]
    score, score_error = yardstick.score(result)
    difference, difference_error = result.minus(lookahead)
    return Row(
        name, result.value, result.error_bound, result.exact, score, score_error, max_gap,
        usage[0], usage[1], usage[2], difference, difference_error, note=result.note,
    )  # fmt: skip


def _notes(scenario: Scenario, rows: list[Row], agents: Mapping[str, Any], replayed: bool) -> list[str]:
    top = rows[0].policy
    notes = [f"score = (value - random) / ({top} - random). Each ± is a 95% half-width."]
    if top == BOUND_ROW:
        notes.append(
            f"The optimum ({spell_count(scenario.n_states)} states) is out of reach. The upper bound (± at 99.9%) "
            "stands in for it, so true scores are at least these."
        )
    if replayed:
        notes.append(
            "The harvest is replayed from the trace. The reference policies were solved for the fitted chain, "
            "whose optimum is no ceiling here: a score can exceed 1."
        )
    if rows[0].score is None:
        notes.append("No policy is measurably better than random here, so there are no scores.")
    notes += [
        f"{row.policy}: {row.note}." for row in rows if row.policy in agents and row.note != rows[1].note and row.note
    ]
    for name, agent in agents.items():
        if isinstance(agent, Policy) and (changes := targets.differing_fields(agent.scenario, scenario)):
            notes.append(f"{name}: was made for another scenario ({changes}).")
    return notes
