"""A trained agent, and the folder that it is saved in.

run.json and weights.npz hold all that scoring needs, and loading them runs no stored code. model.zip is
Stable-Baselines3's own file, for going on with that library; it holds pickles, and we never read it.
"""

import io
import json
import shutil
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.agents.curve import LearningCurve, describe_score
from baselines.agents.q_learning import TabularPolicy
from baselines.agents.recipes import Recipe
from ehdd_gym import __version__
from ehdd_gym.encodings import action_encoding, observation_encoding
from ehdd_gym.errors import InputError, MissingExtraError, require
from ehdd_gym.files import (
    FORMAT_VERSION,
    atomic_write,
    check_version,
    copy_permissions,
    draft_beside,
    read_bytes,
)
from ehdd_gym.paths import PathLike, check_writable, note_input
from ehdd_gym.scenario import Scenario
from solvers.core.policy import MixedPolicy, Policy, SensorPlans
from solvers.local.team_policy import SensorPolicies, TeamPolicy

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

FORMAT = "ehdd-run"
# A record holds its scenario, whose tables can be larger than a scenario file may be.
_MAX_RECORD_BYTES = 2**30


def check_new_folder(path: PathLike) -> None:
    folder = Path(path)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{path}: exists already, and a run never replaces anything. Choose a new folder.")
    check_writable(folder / "run.json")


class Run(Policy):
    """A trained agent, as `baselines.train` returns it. Its `predict` takes raw observations, and gives energy units.

    Attributes:
        scenario: The scenario that it was trained on.
        recipe: The algorithm and its settings.
        seed: The seed of the training.
        model: The Stable-Baselines3 model, or a tabular learner's table.
        curve: A dict for each score that was taken in training. `curve.to_frame()` is a pandas frame of them.
    """

    def __init__(
        self, scenario: Scenario, recipe: Recipe, seed: int, model: "BaseAlgorithm | TabularPolicy", curve: list[dict]
    ) -> None:
        self.scenario, self.recipe, self.seed, self.curve = scenario, recipe, seed, LearningCurve(curve)
        self.model: Any = model  # Its class depends on the recipe.
        self._actions = action_encoding(recipe.actions, scenario)
        self._observations = observation_encoding(recipe.observations, scenario)
        self.is_team = recipe.policy == "team"

    def __repr__(self) -> str:
        last = self.curve[-1] if self.curve else {}
        steps = f", {last['steps']:,} steps" if "steps" in last else ""
        score = describe_score(last, 4, self.scenario.constraint == "mean")
        return f"<Run of {self.recipe.name!r}, seed {self.seed}{steps}{score}, on {self.scenario!r}>"

    @property
    def policies(self) -> SensorPolicies:
        """A policy for each sensor, which acts in `parallel_env`. Only a team recipe has them."""
        if not self.is_team:
            raise AttributeError(f'policies: the sensors of {self.recipe.name} do not act alone. Train "team-ppo".')
        shape, n_sensors = self.scenario.sensor_shape, self.scenario.n_sensors
        plans = self.act(np.tile(np.indices(shape).reshape(len(shape), -1).T, n_sensors))
        return TeamPolicy.unscored(self.scenario, plans.T.reshape(n_sensors, *shape)).policies

    def act(self, states: np.ndarray) -> np.ndarray:
        if isinstance(self.model, TabularPolicy):
            return self.model.act(states)
        masks = {"action_masks": self._actions.masks(states)} if self.recipe.algorithm == "MaskablePPO" else {}
        actions, _ = self.model.predict(self._observations.encode(states), deterministic=True, **masks)
        return self._actions.decode(actions)

    def sampling_agent(self) -> Any:
        return self.model

    def files(self) -> dict[str, bytes]:
        """The contents of the run's folder."""
        record = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "scenario": self.scenario.to_dict(),
            "recipe": self.recipe.model_dump(mode="json"),
            "seed": self.seed,
            "curve": self.curve,
            "note": self.note,
            "versions": {"ehdd-gym": __version__} | {name: _version(name) for name in ("stable-baselines3", "torch")},
        }
        buffers = {"run.json": io.BytesIO(json.dumps(record, indent=1).encode()), "weights.npz": io.BytesIO()}
        if isinstance(self.model, TabularPolicy):
            np.savez(buffers["weights.npz"], table=self.model.table)
        else:
            weights = {name: tensor.cpu().numpy() for name, tensor in self.model.policy.state_dict().items()}
            np.savez(buffers["weights.npz"], **weights)
            self.model.save(buffers.setdefault("model.zip", io.BytesIO()))
        return {name: buffer.getvalue() for name, buffer in buffers.items()}

    def save(self, path: PathLike) -> None:
        """Write the run into a new folder, which appears whole or not at all.

        Args:
            path: A folder that does not exist yet, or is empty.

        Example:
            >>> import baselines
            >>> baselines.train("EHDD-Pair-v0", "q-learning", steps=512).save("runs/first")
        """
        write_run(path, self.files())


class StochasticRun(Run, MixedPolicy):
    """A run whose policy draws its actions, in `predict` and in every score."""

    def __init__(self, scenario: Scenario, recipe: Recipe, seed: int, model: Any, curve: list[dict]) -> None:
        from baselines.agents.sampled import SampledPolicy

        super().__init__(scenario, recipe, seed, model, curve)
        self._sampled = SampledPolicy(scenario, model.policy)

    def act(self, states: np.ndarray) -> np.ndarray:
        return self._sampled.act(states)

    def distribution(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._sampled.distribution(states)

    def sensor_plans(self) -> SensorPlans | None:
        return self._sampled.sensor_plans()

    def sampling_agent(self) -> None:
        return None


def make_run(scenario: Scenario, recipe: Recipe, seed: int, model: Any, curve: list[dict]) -> Run:
    return (StochasticRun if recipe.stochastic else Run)(scenario, recipe, seed, model, curve)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def write_run(path: PathLike, files: dict[str, bytes]) -> None:
    check_new_folder(path)
    folder = Path(path).resolve()
    draft = draft_beside(folder)
    try:
        draft.mkdir(parents=True)
        copy_permissions(folder, draft)
        for name, content in files.items():
            with atomic_write(draft / name) as file:
                file.write(content)
        if folder.exists():
            folder.rmdir()
        draft.rename(folder)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another place.") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def read_record(path: PathLike) -> dict[str, Any]:
    file = Path(path) / "run.json"
    if not file.exists():
        raise InputError(f"{path}: has no run.json. Give a folder that `ehdd train -o` wrote.")
    content = read_bytes(file, _MAX_RECORD_BYTES)
    version = FORMAT_VERSION
    try:
        record = json.loads(content)
        version = record["format_version"]
        complete = record["format"] == FORMAT and {"scenario", "recipe", "seed"} <= set(record) and record["curve"]
    except (ValueError, KeyError, TypeError, RecursionError):
        complete = False
    check_version(version, file)
    if not complete:
        raise InputError(f"{file}: is damaged, or is not a run's record. Remove its folder and train again.")
    return record


def load_run(path: PathLike) -> Run:
    """Read what `run.save`, `ehdd train` or a sweep wrote. No stored code is run.

    Args:
        path: A run's folder.

    Returns:
        A `Run`, which acts as the trained agent did.

    Example:
        >>> import baselines
        >>> baselines.train("EHDD-Pair-v0", "q-learning", steps=512).save("runs/first")
        >>> load_run("runs/first").recipe.name
        'q-learning'
    """
    record = read_record(path)
    note_input(Path(path) / "weights.npz")
    try:
        scenario, recipe = Scenario(**record["scenario"]), Recipe(**record["recipe"])
        with np.load(Path(path) / "weights.npz", allow_pickle=False) as arrays:
            weights = dict(arrays)
        model: Any
        if recipe.is_tabular:
            model = TabularPolicy(scenario, weights["table"])
        else:
            require("stable_baselines3", "train")
            from baselines.agents.deep import restore

            model = restore(recipe, scenario, weights, record["curve"][-1]["steps"])
    except MissingExtraError:
        raise
    except Exception as error:  # A damaged archive fails in too many ways to list.
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: is a damaged run ({cause}). Train it again.") from None
    return make_run(scenario, recipe, record["seed"], model, record["curve"]).with_note(record.get("note", ""))
