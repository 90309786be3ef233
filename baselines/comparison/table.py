"""The result of `compare`, as rows, JSON, a pandas frame, text and HTML."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from ehdd_gym.display.tables import as_frame, digits_for, html_table, noted_table, plus_minus, with_error
from ehdd_gym.files import FORMAT_VERSION
from ehdd_gym.model import Flows
from ehdd_gym.scenario import Scenario
from solvers.evaluation.energy_table import EnergyReport, energy_table

if TYPE_CHECKING:
    import pandas


def value_name(scenario: Scenario) -> str:
    """Return what a table calls a value."""
    return "average reward" if scenario.criterion == "average" else "value"


def problem_columns(scenario: Scenario) -> dict[str, str]:
    """Return the columns by which a row that stands without its scenario says what its value means."""
    return {"criterion": scenario.criterion, "constraint": scenario.constraint}


@dataclass(frozen=True)
class Row:
    """One policy's figures, in a `Comparison` or from `score`. A figure that does not apply is None.

    Attributes:
        policy: The row's name.
        value: The expected discounted reward or, under `criterion="average"`, the long-run average reward a slot.
        error_bound: The value's error. It is proven if `exact`, and is otherwise a 95% half-width.
        exact: Whether the value was computed and not simulated.
        score: (value − random) / (optimal − random). It is None if no policy beats random.
        score_error: The score's error.
        max_gap: The most that the value can be below the optimum, with the errors of both.
        divergence: The value before penalties.
        violation_rate: The share of the slots that are over budget, with the slots weighed as the value weighs them.
        mean_power_mw: The mean planned power in mW, with the slots weighed in the same way.
        versus_lookahead: The value less that of lookahead, paired by episode where both are simulated.
        versus_lookahead_error: That difference's error.
        error_probability: P_e, the fusion centre's long-run error rate.
        error_probability_bound: The error of P_e.
        error_probability_exact: Whether P_e was computed and not simulated.
        kept_limit: Under `constraint="mean"`, whether the mean power is within the limit. It is None where a
            simulation cannot tell.
        below_frontier: Under `constraint="mean"`, the best value at the policy's own mean power, less its value.
        below_frontier_error: That difference's error.
        note: Why the value was simulated, and what it leaves out of the env.
    """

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
    versus_lookahead: float | None
    versus_lookahead_error: float | None
    error_probability: float | None
    error_probability_bound: float | None
    error_probability_exact: bool | None
    kept_limit: bool | None = None
    below_frontier: float | None = None
    below_frontier_error: float | None = None
    note: str = ""


@dataclass(frozen=True)
class Comparison:
    """What `compare` returns. It prints as a table, and `comparison["myopic"]` is that policy's `Row`.

    Attributes:
        scenario: The scenario on which the policies were scored.
        rows: A `Row` for each policy.
        notes: The sentences under the table.
        energy: With `compare(energy=True)`, each policy's `EnergyReport`, by its name.
    """

    scenario: Scenario
    rows: list[Row]
    notes: list[str]
    energy: dict[str, EnergyReport] = field(default_factory=dict)

    def __getitem__(self, policy: str) -> Row:
        return {row.policy: row for row in self.rows}[policy]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, policy: object) -> bool:
        return any(policy in (row.policy, row) for row in self.rows)

    def to_frame(self) -> "pandas.DataFrame":
        """Return a pandas frame with a row for each policy, under its name. The notes are in its `attrs`."""
        frame = as_frame(self.to_dict()["rows"]).set_axis([row.policy for row in self.rows])
        frame.attrs["notes"] = list(self.notes)
        return frame

    def to_dict(self) -> dict[str, Any]:
        """Return what `ehdd compare --json` prints."""
        problem, energy = problem_columns(self.scenario), self.energy
        return {
            "format_version": FORMAT_VERSION,
            "scenario": self.scenario.to_dict(),
            "rows": [asdict(row) | problem | (_mean_flows(energy.get(row.policy)) if energy else {}) for row in self],
            "notes": self.notes,
            "energy": {name: report.to_dict() for name, report in energy.items()},
        }

    def _header_and_cells(self) -> tuple[list[str], list[list[str]]]:
        is_divergence = self.scenario.objective == "divergence" and self.scenario.reward_table is None
        reward_heading = "divergence" if is_divergence else "before penalty"
        has_limit = self.scenario.constraint == "mean"
        digits = digits_for((row.value for row in self), 4), digits_for((row.mean_power_mw for row in self), 3)
        lines = [_cells(row, not self["lookahead"].exact, has_limit, reward_heading, *digits) for row in self]
        columns = [name for name in lines[0] if any(line[name] != "-" for line in lines) or name == "score"]
        headings = [value_name(self.scenario) if name == "value" else name for name in columns]
        return headings, [[line[name] for name in columns] for line in lines]

    def _tables(self) -> list[tuple[list[str], list[list[str]], list[str]]]:
        return [(*self._header_and_cells(), self.notes), *([energy_table(self.energy)] if self.energy else [])]

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return "".join(html_table(*table) for table in self._tables())

    def __str__(self) -> str:
        return "\n\n".join(noted_table(*table) for table in self._tables())

    __repr__ = __str__


def _mean_flows(report: EnergyReport | None) -> dict[str, float | None]:
    """Return a row's columns of energy, which are means over the sensors."""
    return {name: None if report is None else float(getattr(report, name).mean()) for name in Flows._fields}


def _error_rate_cell(row: Row) -> str:
    rate, bound = row.error_probability, row.error_probability_bound
    if rate is None or bound is None or rate >= 0.005:
        return with_error(rate, None if row.error_probability_exact else bound, 4)
    return f"{rate:.2e}" if row.error_probability_exact and bound < 1e-3 * rate else f"{rate:.2e} ± {bound:.0e}"


def _cells(
    row: Row, paired: bool, has_limit: bool, reward_heading: str, digits: int, power_digits: int
) -> dict[str, str]:
    shows_difference = paired and row.policy != "lookahead"
    shown_score_error = row.score_error if (row.score_error or 0) > 5e-5 else None
    shown_frontier_error = row.below_frontier_error if round(row.below_frontier_error or 0, digits) else None
    verdict = {None: "undecided", True: "kept", False: "BROKEN"}[row.kept_limit]
    return {
        "policy": row.policy,
        "value": with_error(row.value, None, digits),
        "error": "exact" if row.exact else plus_minus(row.error_bound, digits),
        "score": with_error(row.score, shown_score_error, 4),
        "gap ≤": with_error(row.max_gap, None, digits),
        "vs lookahead": with_error(
            row.versus_lookahead if shows_difference else None, row.versus_lookahead_error, digits - 1
        ),
        # Under a limit on the mean power there is no penalty, so this would repeat the value.
        reward_heading: with_error(None if has_limit else row.divergence, None, digits),
        "over budget": "-" if row.violation_rate is None else f"{row.violation_rate:.1%}",
        "power mW": with_error(row.mean_power_mw, None, power_digits),
        "limit": verdict if has_limit and row.mean_power_mw is not None else "-",
        "below frontier": with_error(row.below_frontier, shown_frontier_error, digits),
        "P_e": _error_rate_cell(row),
    }
