"""What all of our own policies share."""

import copy
import dataclasses
import math
import sys
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, get_origin

import numpy as np
from numpy.typing import ArrayLike

from ehdd_gym import spaces
from ehdd_gym.encodings import JointActions
from ehdd_gym.errors import InputError, TooLargeError
from ehdd_gym.model import Model, build_model
from ehdd_gym.paths import PathLike
from ehdd_gym.scenario import Scenario
from solvers.core.archive import Archive, write_archive
from solvers.core.hints import Predictor
from solvers.core.notes import Noted


class ActionDistribution(NamedTuple):
    actions: np.ndarray  # [action, sensor], or [batch, action, sensor] where each state has its own
    probabilities: np.ndarray  # [batch, action]


class SensorPlans(NamedTuple):
    """What each kind of sensor may plan in each of its own states, and with what chance."""

    units: np.ndarray  # [alternative, kind, battery, channel level, harvest level], or an array that broadcasts to it
    chances: np.ndarray  # likewise; they sum to 1 over the alternatives


class Policy(Noted):
    """One of this package's policies. It acts on raw observations, whatever wrappers the env has."""

    scenario: Scenario
    # True when only the batteries matter, which makes exact evaluation much cheaper.
    ignores_levels = False
    # True when it answers from tables alone, and so quickly and in any number of threads at once.
    is_tabular = False
    # True for a team that was solved or trained as one, beside which `compare` shows the best team that we know.
    is_team = False

    def __repr__(self) -> str:
        return f"<{type(self).__name__.strip('_')} for {self.scenario!r}>"

    @property
    def physics(self) -> Model:
        return build_model(self.scenario)

    def act(self, states: np.ndarray) -> np.ndarray:
        """Requested units for a checked batch."""
        raise NotImplementedError

    def sampling_agent(self) -> Predictor | None:
        """What to score in its place when sampled actions are asked for, if anything."""
        return None

    def drawing_from(self, seeds: np.random.Generator) -> Self:
        """The same policy, with new generators that follow from `seeds`. This one keeps its own."""
        return self

    def sensor_plans(self) -> SensorPlans | None:
        """The whole policy, if each sensor acts on its own state alone and makes its own draws."""
        return None

    def _for_each(self, function: Callable[[np.ndarray], np.ndarray], observation: ArrayLike) -> np.ndarray:
        states = spaces.as_states(observation, self.scenario)
        return function(states) if states.ndim == 2 else function(states[None])[0]

    def predict(
        self, observation: ArrayLike, state: object = None, episode_start: object = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """Choose an action, in the way of a Stable-Baselines3 model.

        Args:
            observation: One raw observation, or a batch.
            state: Not used, since the policy has no memory.
            episode_start: Not used.
            deterministic: Not used.

        Returns:
            The energy units for each sensor, and None in place of a memory.

        Example:
            >>> import solvers
            >>> solvers.solve_lookahead({"n_sensors": 2}).predict([5, 2, 1, 1, 0, 1])
            (array([4, 1]), None)
        """
        return self._for_each(self.act, observation), None

    def distribution(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two parts of an `ActionDistribution`."""
        return self.act(states)[:, None], np.ones((len(states), 1))

    def chances_of(self, states: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The probability of requesting each row of units in that row's state."""
        actions, probabilities = self.distribution(states)
        return (probabilities * (actions == units[:, None]).all(axis=-1)).sum(axis=1)

    def action_probabilities(self, observation: ArrayLike, action: ArrayLike | None = None) -> np.ndarray:
        """Give the probabilities with which `predict` chooses, as off-policy evaluation needs.

        Args:
            observation: One raw observation, or a batch.
            action: The energy units for each sensor, with a row for each observation.

        Returns:
            The probability of each row's action. Without `action`, each row has one for every joint action, as
            `DiscreteActions` numbers them.

        Example:
            >>> import baselines
            >>> baselines.random_policy({"n_sensors": 2}).action_probabilities([1, 0, 0, 1, 0, 0], [0, 1]).item()
            0.25
        """
        if action is None:
            return self._for_each(self._chances_by_index, observation)
        units, shape = spaces.as_integers(action, "action"), (*np.shape(observation)[:-1], self.scenario.n_sensors)
        if units.shape != shape:
            raise InputError(
                f"action: has shape {units.shape}. Give {shape}: each sensor's units for each observation."
            )
        return self._for_each(lambda states: self.chances_of(states, np.atleast_2d(units)), observation)

    def _chances_by_index(self, states: np.ndarray) -> np.ndarray:
        try:
            numbered, (actions, probabilities) = JointActions(self.scenario), self.distribution(states)
        except TooLargeError:
            raise TooLargeError("action: there are too many joint actions to list. Give the actions taken.") from None
        rows, columns = np.nonzero(probabilities)
        indices = numbered.encode(actions[columns] if actions.ndim == 2 else actions[rows, columns])
        if indices is None:
            raise InputError("action: the policy may pass the budget, where no action has a number. Give those taken.")
        chances = np.zeros((len(states), len(numbered.table)))
        np.add.at(chances, (rows, indices.astype(np.int64)), probabilities[rows, columns])
        return chances


class MixedPolicy(Policy):
    """A policy that draws its action, even when asked to be deterministic."""

    def distribution(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def drawing_from(self, seeds: np.random.Generator) -> Self:
        def renewed(part: Any) -> Any:
            if isinstance(part, np.random.Generator):
                return np.random.default_rng(int(seeds.integers(2**31)))
            if type(part) is list:
                return list(map(renewed, part))
            return part.drawing_from(seeds) if isinstance(part, Policy) else part

        own = copy.copy(self)
        vars(own).update({name: renewed(part) for name, part in vars(self).items()})
        return own


# The least and the most of the results that have a range. Any other number must be finite.
_RANGES = {
    "error_bound": (0, math.inf),
    "multiplier": (0, sys.float_info.max),
    "sweeps": (0, math.inf),
    "bold_probability": (0, 1),
    "over_budget_share": (0, 1 + 1e-9),
}


def _is_sound(name: str, declared: object, result: Any, may_be_unknown: bool) -> bool:
    """Return whether a result from a file has its field's type, and is within its range."""
    if declared not in (int, float):
        return isinstance(result, get_origin(declared) or declared)  # type: ignore[arg-type]
    if type(result) not in (int, declared):
        return False
    if math.isnan(result):
        return may_be_unknown
    least, most = _RANGES.get(name, (-sys.float_info.max, sys.float_info.max))
    return least <= result <= most


class TableSpec(NamedTuple):
    shape: tuple[int, ...]
    # How many values a table of whole numbers may hold, in all its entries or in each. It is None for floats.
    choices: int | np.ndarray | None = None

    def fits(self, table: np.ndarray) -> bool:
        if table.shape != self.shape:
            return False
        if self.choices is None:
            return table.dtype == np.float64 and bool(np.isfinite(table).all())
        return table.dtype.kind == "i" and table.min() >= 0 and bool((table < self.choices).all())


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SolvedPolicy(Policy):
    """A policy that a solver made, and that `solvers.load_policy` reads back.

    Its fields are its scenario, its results, and its tables, whose names begin with an underscore.
    """

    file_kind: ClassVar[str]
    is_tabular = True
    scenario: Scenario = dataclasses.field(repr=False)

    def _table_specs(self) -> dict[str, TableSpec]:
        """By each table's name in a file, which has no underscore."""
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write a policy file, whole or not at all.

        Args:
            path: The file's name, by custom ending in .npz.

        Example:
            >>> import solvers
            >>> solvers.solve_optimal("EHDD-Pair-v0").save("pair.npz")
        """
        write_archive(path, self.to_archive())

    def to_archive(self) -> Archive:
        names = [field.name for field in dataclasses.fields(self) if field.name != "scenario"]
        results = {name: getattr(self, name) for name in names if not name.startswith("_")}
        tables = {name: getattr(self, f"_{name}") for name in self._table_specs()}
        return Archive(self.file_kind, self.scenario.to_dict(), results, tables, self.note)

    @classmethod
    def from_archive(cls, archive: Archive) -> Self:
        tables = {f"_{name}": table for name, table in archive.tables.items()}
        policy = cls(scenario=Scenario(**archive.scenario), **archive.results, **tables)
        for field in dataclasses.fields(cls):
            result = archive.results.get(field.name)
            may_be_unknown = field.name in policy._unknown_results()
            if field.name in archive.results and not _is_sound(field.name, field.type, result, may_be_unknown):
                raise ValueError(f"its {field.name} is {result!r:.60}")
        policy._check_tables()
        return policy.with_note(archive.note)

    def _unknown_results(self) -> tuple[str, ...]:
        """The results that are NaN in a sound policy."""
        return ()

    def _check_tables(self) -> None:
        for name, spec in self._table_specs().items():
            if not spec.fits(getattr(self, f"_{name}")):
                raise ValueError(f"the table {name!r} does not fit its scenario")
