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
from baselines.agents.joint_network import JointNetworkPolicy
from baselines.agents.likeliest import LikeliestPolicy
from baselines.agents.q_learning import TabularPolicy
from baselines.agents.recipes import Recipe
from ehdd_gym import __version__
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
from solvers.adapters.pairing import check_sizes
from solvers.core.archive import arrays_of
from solvers.core.policy import MixedPolicy, Policy, SensorPlans, SolvedPolicy
from solvers.local.team_policy import SensorPolicies, TeamPolicy
from solvers.storage import load_policy

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

FORMAT = "ehdd-run"
_LIBRARIES = ("stable-baselines3", "torch", "jax")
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
        model: The Stable-Baselines3 model, or another learner's policy.
        curve: A dict for each score that was taken in training. `curve.to_frame()` is a pandas frame of them.
    """

    def __init__(
        self, scenario: Scenario, recipe: Recipe, seed: int, model: "BaseAlgorithm | Policy", curve: list[dict]
    ) -> None:
        self.scenario, self.recipe, self.seed, self.curve = scenario, recipe, seed, LearningCurve(curve)
        self.model: Any = model  # Its class depends on the recipe.
        self._acting: Policy = model if isinstance(model, Policy) else LikeliestPolicy(scenario, recipe, model)
        self.is_team, self.is_tabular = recipe.policy == "team", isinstance(model, SolvedPolicy)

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
        return self._acting.act(states)

    def sampling_agent(self) -> Any:
        return None if isinstance(self.model, Policy) else self.model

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
            "versions": {"ehdd-gym": __version__} | {name: _version(name) for name in _LIBRARIES},
        }
        buffers = {"run.json": io.BytesIO(json.dumps(record, indent=1).encode()), "weights.npz": io.BytesIO()}
        if isinstance(self.model, TabularPolicy):
            np.savez(buffers["weights.npz"], table=self.model.table)
        elif isinstance(self.model, SolvedPolicy):
            np.savez(buffers["weights.npz"], **arrays_of(self.model.to_archive()))
        elif isinstance(self.model, JointNetworkPolicy):
            np.savez(buffers["weights.npz"], **self.model.weights)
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
        super().__init__(scenario, recipe, seed, model, curve)
        if not isinstance(model, Policy):
            from baselines.agents.sampled import SampledPolicy

            self._acting = SampledPolicy(scenario, model.policy)

    def distribution(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._acting.distribution(states)

    def sensor_plans(self) -> SensorPlans | None:
        # They are listed by kind, and estimates tell sensors apart that are in truth alike.
        has_same_kinds = np.array_equal(self._acting.physics.kind, self.physics.kind)
        return self._acting.sensor_plans() if has_same_kinds else None

    def sampling_agent(self) -> None:
        return None


def make_run(scenario: Scenario, recipe: Recipe, seed: int, model: Any, curve: list[dict]) -> Run:
    return (StochasticRun if recipe.stochastic or isinstance(model, MixedPolicy) else Run)(
        scenario, recipe, seed, model, curve
    )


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
        elif recipe.is_told_structure:
            model = load_policy(Path(path) / "weights.npz")
            check_sizes(model.scenario, scenario, "was made for")
        elif recipe.algorithm == "JAX PPO":
            model = JointNetworkPolicy(scenario, weights)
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
