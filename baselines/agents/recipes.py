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
from ehdd_gym.scenario import Scenario
from ehdd_gym.validation import Checked

# A sensor needs to see the others only where the reward is no sum over the sensors.
BEST_BY_OBJECTIVE = {"divergence": "shared-ppo", "detection": "pooled-ppo"}


class Recipe(Checked):
    """recipes.toml explains the fields."""

    name: str
    algorithm: Literal["PPO", "MaskablePPO", "A2C", "DQN", "SAC", "Q-learning", "Differential Q-learning"]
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


def default_recipe_name(scenario: Scenario) -> str:
    if scenario.constraint == "mean":
        return "lagrangian-ppo"
    steps = np.diff(np.array(scenario.harvest_units, ndmin=2))
    rises_and_falls = ((steps > 0).any(axis=1) & (steps < 0).any(axis=1)).any()
    name = BEST_BY_OBJECTIVE[scenario.objective]
    return "daily-ppo" if name == "shared-ppo" and rises_and_falls else name


def find_recipe(name: str | None = None, scenario: Scenario | None = None) -> Recipe:
    """By name, in any letter case and with any separator; by default the best for the scenario."""
    tables = recipe_tables()
    spellings = {known.replace("-", ""): known for known in tables}
    known = spellings.get(re.sub(r"[-_ ]", "", str(name or default_recipe_name(scenario or Scenario())).lower()))
    if known is None:
        raise InputError(f"algo: {name!r} is not a recipe. {suggest(name, tables)}")
    return Recipe(name=known, **copy.deepcopy(tables[known]))
