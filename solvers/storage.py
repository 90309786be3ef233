"""Policy files: a NumPy archive of plain arrays and a JSON header, with no pickle."""

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.files import PathLike, atomic_write, check_version
from ehdd_gym.resources import check_memory
from ehdd_gym.scenario import Scenario
from solvers.core.policy import SolvedPolicy
from solvers.envs.target import differing_fields, scenario_of
from solvers.joint.policy import JointPolicy
from solvers.lookahead import KnapsackPolicy
from solvers.priced import PricedPolicy
from solvers.subgradient import PerStateIterate, UniformIterate

FORMAT, FORMAT_VERSION = "ehdd-policy", 1
_KINDS: dict[str, Any] = {
    "joint": JointPolicy,
    "priced": PricedPolicy,
    "knapsack": KnapsackPolicy,
    "algorithm-1": PerStateIterate,
    "algorithm-2": UniformIterate,
}


def save_policy(policy: Any, path: PathLike) -> None:
    tables = {name.lstrip("_"): getattr(policy, name) for name in policy._table_specs()}
    names = [field.name for field in dataclasses.fields(policy)]
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": next(kind for kind, policy_class in _KINDS.items() if type(policy) is policy_class),
        "scenario": policy.scenario.to_dict(),
        "results": {name: getattr(policy, name) for name in names if name[0] != "_" and name != "scenario"},
    }
    with atomic_write(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), dtype=np.uint8), **tables)


def load_policy(path: PathLike, env: Any = None) -> SolvedPolicy:
    """Read what `policy.save` or `ehdd solve` wrote. Given an env, refuse a policy solved for another."""
    try:
        policy = _read(path)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except Exception as error:  # A damaged archive fails in too many ways to list.
        if isinstance(error, InputError) and str(error).startswith(str(path)):
            raise
        raise InputError(
            f"{path}: is damaged, or is not a policy file ({error}). Write it again with `ehdd solve`."
        ) from None
    if env is not None and (changes := differing_fields(policy.scenario, scenario_of(env))):
        raise InputError(f"{path}: was solved for another scenario ({changes}). Solve again for this one.")
    return policy


def _explain_sb3_model(path: PathLike) -> str:
    folder = Path(path).parent
    remedy = (
        f"Give its run's folder instead: {folder}."
        if (folder / "run.json").exists()
        else "If you trust it, load it in Python with its own algorithm, and pass an env behind the wrappers that it "
        f'was trained behind: baselines.compare(env, {{"agent": PPO.load({str(path)!r})}}).'
    )
    return f"{path}: is a Stable-Baselines3 model, which runs stored code when loaded, so it is not read here. {remedy}"


def _read(path: PathLike) -> SolvedPolicy:
    with zipfile.ZipFile(path) as archive:
        check_memory(sum(item.file_size for item in archive.infolist()), f"{path}:", "Load it on a larger machine.")
        if {"data", "policy.pth"} <= set(archive.namelist()):
            raise InputError(_explain_sb3_model(path))
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")
    with np.load(path, allow_pickle=False) as arrays:
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        check_version(header["format_version"], FORMAT_VERSION, path)
        tables = {f"_{name}": np.ascontiguousarray(arrays[name]) for name in arrays.files if name != "header"}
    policy = _KINDS[header["kind"]](scenario=Scenario(**header["scenario"]), **header["results"], **tables)
    for name, (shape, choices) in policy._table_specs().items():
        table = tables[name]
        if choices is None:
            valid = table.dtype == np.float64 and np.isfinite(table).all()
        else:
            valid = table.dtype.kind == "i" and table.min() >= 0 and table.max() < choices
        if table.shape != shape or not valid:
            raise ValueError(f"the table {name[1:]!r} does not fit its scenario")
    return policy
