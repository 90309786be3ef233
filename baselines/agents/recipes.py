"""Training recipes, which are kept as data in recipes.toml."""

import copy
import re
import tomllib
from functools import cache
from importlib import resources
from typing import Any, Literal, TypedDict

import numpy as np
from pydantic import Field

from ehdd_gym.errors import InputError, suggest
from ehdd_gym.model import build_model
from ehdd_gym.scenario import Scenario
from ehdd_gym.spaces import count_joint_actions
from ehdd_gym.validation import Checked

_BY_OBJECTIVE = {"divergence": "shared-ppo", "detection": "pooled-ppo"}
# Over a day, a score for each joint action learns best. Where daily-ppo can take its place, that does better past a few
# actions, or with clouds.
_FEW_JOINT_ACTIONS, _MOST_JOINT_ACTIONS = 40, 750


class Recipe(Checked):
    """recipes.toml explains the fields."""

    name: str
    algorithm: Literal[
        "PPO", "MaskablePPO", "A2C", "DQN", "SAC", "Q-learning", "Differential Q-learning", "JAX PPO", "Model-based"
    ]
    steps: int = Field(ge=1, strict=True)
    envs: int = Field(ge=1, le=65_536, strict=True)
    policy: Literal["mlp", "shared", "pooled", "team", "by-objective"] = "mlp"
    ordered_harvest: bool = True
    actions: Literal["raw", "discrete", "box"] = "raw"
    observations: Literal["raw", "scaled", "one-hot"] = "raw"
    reward: Literal["expected", "sampled"] = "expected"
    reward_scale: float = Field(1.0, gt=0, allow_inf_nan=False)
    anneal: bool = True
    settings: dict[str, Any] = Field(default_factory=dict)
    final_settings: dict[Literal["ent_coef", "gae_lambda"], float] = {}  # noqa: RUF012 (pydantic copies it)
    stochastic: bool = Field(False, strict=True)

    def changed(self, **fields: Any) -> "Recipe":
        """`settings` are merged key by key; other fields are replaced. A setting that is given stays fixed."""
        settings = fields.pop("settings", {})
        if not isinstance(settings, dict):
            raise InputError("settings: give a table of the algorithm's own arguments.")
        final_settings = {name: value for name, value in self.final_settings.items() if name not in settings}
        return Recipe(
            **{
                **dict(self),
                "final_settings": final_settings,
                **fields,
                "settings": copy.deepcopy(self.settings | settings),
            }
        )

    def fitted_to(self, scenario: Scenario) -> "Recipe":
        """Return the recipe with the network that suits the scenario's reward, if it leaves that choice open."""
        if self.policy != "by-objective":
            return self
        return self.changed(policy="pooled" if scenario.objective == "detection" else "shared")

    def check_fixed(self, **fields: Any) -> None:
        """Refuse any other value of these fields, since the algorithm would ignore it."""
        for name, value in fields.items():
            if getattr(self, name) != value:
                raise InputError(f"{name}: cannot be changed in {self.name}. Leave it as {value!r}.")

    @property
    def trains_seeds_together(self) -> bool:
        return self.algorithm == "JAX PPO"

    @property
    def is_told_structure(self) -> bool:
        return self.algorithm == "Model-based"

    @property
    def is_tabular(self) -> bool:
        return self.algorithm.endswith("Q-learning")


class RecipeChanges(TypedDict, total=False):
    """The fields of a `Recipe` that `train` takes as keywords."""

    name: str
    algorithm: str
    envs: int
    policy: str
    ordered_harvest: bool
    actions: str
    observations: str
    reward: str
    reward_scale: float
    anneal: bool
    settings: dict[str, Any]
    final_settings: dict[str, float]
    stochastic: bool


@cache
def recipe_tables() -> dict[str, dict[str, Any]]:
    return tomllib.loads(resources.files(__package__).joinpath("recipes.toml").read_text(encoding="utf-8"))


def _follows_a_day(scenario: Scenario) -> bool:
    """Return whether the harvest rises and falls from level to level, or moves on in every slot as a clock does."""
    steps = np.diff(np.array(scenario.harvest_units, ndmin=2))
    rises_and_falls = ((steps > 0).any(axis=1) & (steps < 0).any(axis=1)).any()
    staying = np.diagonal(build_model(scenario).harvest_chains, axis1=1, axis2=2)
    return bool(rises_and_falls or (staying.shape[1] > 2 and not staying.any()))


def default_recipe_name(scenario: Scenario) -> str:
    # A sensor needs to see the others only where the reward is no sum over the sensors.
    name = "lagrangian-ppo" if scenario.constraint == "mean" else _BY_OBJECTIVE[scenario.objective]
    if not _follows_a_day(scenario):
        return name
    n_actions = count_joint_actions(
        scenario.n_sensors, scenario.battery_capacity, build_model(scenario).slot_limit_units
    )
    if name == "shared-ppo":
        is_cloudless = np.isin(build_model(scenario).harvest_chains, (0, 1)).all()
        return "maskable-ppo" if is_cloudless and n_actions <= _FEW_JOINT_ACTIONS else "daily-ppo"
    return "maskable-ppo" if n_actions <= _MOST_JOINT_ACTIONS else name


def find_recipe(name: str | None = None, scenario: Scenario | None = None) -> Recipe:
    """By name, in any letter case and with any separator; by default the one that suits the scenario."""
    tables = recipe_tables()
    spellings = {known.replace("-", ""): known for known in tables}
    known = spellings.get(re.sub(r"[-_ ]", "", str(name or default_recipe_name(scenario or Scenario())).lower()))
    if known is None:
        raise InputError(f"algo: {name!r} is not a recipe. {suggest(name, tables)}")
    return Recipe(name=known, **copy.deepcopy(tables[known]))
