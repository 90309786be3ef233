"""How a policy that keeps a budget in every slot comes to keep a limit on the mean power.

A slot's budget is a whole number of units, and the limit need not be. So each slot draws one of the two whole numbers
around the limit, with the odds that make the limit their mean, and follows the policy for that budget.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar, Self, TypeVar

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.paths import PathLike
from ehdd_gym.scenario import Scenario
from solvers.core.archive import Archive, write_archive
from solvers.core.notes import join_notes
from solvers.core.policy import ActionDistribution, MixedPolicy, Policy, SolvedPolicy

Made = TypeVar("Made", bound=Policy)


def _slot_budgets(scenario: Scenario) -> list[tuple[float, Scenario]]:
    """Return the chance of each budget, and the scenario that has it for every slot."""
    all_units = scenario.n_sensors * scenario.battery_capacity
    units = min(scenario.budget_units, all_units)
    share = scenario.power_budget_mw / scenario.unit_mw - units if units < all_units else 0.0
    chances = [1 - share, share] if share > 1e-12 else [1.0]
    return [
        (chance, scenario.replace(constraint="hard", power_budget_mw=(units + more) * scenario.unit_mw))
        for more, chance in enumerate(chances)
    ]


class SlotBudgetPolicy(MixedPolicy):
    """It has a policy for each of the budgets that a slot can draw."""

    file_kind: ClassVar[str] = "slot-budgets"

    def __init__(self, scenario: Scenario, parts: Sequence[Policy], seed: int | None = None) -> None:
        self.scenario, self._parts = scenario, list(parts)
        self._chances = [chance for chance, _ in _slot_budgets(scenario)]
        self._generator = np.random.default_rng(None if seed is None else [seed, 8])
        self.ignores_levels, self.is_tabular = parts[0].ignores_levels, parts[0].is_tabular
        self.note = join_notes(*(part.note for part in parts))

    def act(self, states: np.ndarray) -> np.ndarray:
        drawn = self._generator.random(len(states)) >= self._chances[0]
        units = np.zeros((len(states), self.scenario.n_sensors), np.int64)
        for place, part in enumerate(self._parts):
            if (rows := drawn == place).any():
                units[rows] = part.act(states[rows])
        return units

    def distribution(self, states: np.ndarray) -> ActionDistribution:
        actions, probabilities = zip(*(part.distribution(states) for part in self._parts), strict=True)
        weighted = [chance * own for chance, own in zip(self._chances, probabilities, strict=True)]
        return ActionDistribution(np.concatenate(actions, axis=-2), np.hstack(weighted))

    def chances_of(self, states: np.ndarray, units: np.ndarray) -> np.ndarray:
        return np.dot(self._chances, [part.chances_of(states, units) for part in self._parts])

    def save(self, path: PathLike) -> None:
        """Write a policy file, whole or not at all. Each part's tables have its number before their names."""
        parts = [part.to_archive() for part in self._parts if isinstance(part, SolvedPolicy)]
        if not parts:
            raise InputError("policy: is a rule with no tables to save. Make it again where you need it.")
        results = {"parts": [{"kind": part.kind, "results": part.results} for part in parts]}
        tables = {f"{place}.{name}": own for place, part in enumerate(parts) for name, own in part.tables.items()}
        write_archive(path, Archive(self.file_kind, self.scenario.to_dict(), results, tables, self.note))

    @classmethod
    def from_archive(cls, archive: Archive, read_part: Callable[[Archive], Policy]) -> Self:
        scenario, parts = Scenario(**archive.scenario), []
        for place, (part, (_, own)) in enumerate(zip(archive.results["parts"], _slot_budgets(scenario), strict=True)):
            prefix = f"{place}."
            tables = {
                key.removeprefix(prefix): table for key, table in archive.tables.items() if key.startswith(prefix)
            }
            parts.append(read_part(Archive(part["kind"], own.to_dict(), part["results"], tables)))
        return cls(scenario, parts).with_note(archive.note)


def keeping_the_limit(
    scenario: Scenario, make: Callable[[Scenario], Made], seed: int | None = None
) -> Made | SlotBudgetPolicy:
    """Return the policy that `make` gives for a slot's budget. Under `constraint="mean"` that budget is drawn."""
    if scenario.constraint != "mean":
        return make(scenario)
    return SlotBudgetPolicy(scenario, [make(own) for _, own in _slot_budgets(scenario)], seed)
