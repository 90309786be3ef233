"""`load_policy`: reads a policy file, or says what is wrong with it."""

import zipfile
from pathlib import Path

from ehdd_gym.errors import InputError
from ehdd_gym.paths import PathLike, note_input
from ehdd_gym.progress import reporting
from ehdd_gym.resources import check_memory
from ehdd_gym.scenario import differing_fields
from solvers.adapters.target import inspect_env
from solvers.core.archive import Archive, read_archive
from solvers.core.hints import EnvLike
from solvers.core.slot_budgets import SlotBudgetPolicy
from solvers.joint.policy import JointPolicy, MixedJointPolicy
from solvers.local.knapsack_policy import KnapsackPolicy
from solvers.local.mixed import MixedPricedPolicy
from solvers.local.myopic import SearchingMyopicPolicy
from solvers.local.priced import PricedPolicy
from solvers.local.team_policy import TeamPolicy
from solvers.planner.policy import FittedPolicy
from solvers.subgradient import PerStateIterate, UniformIterate

StoredPolicy = JointPolicy | PricedPolicy | KnapsackPolicy | FittedPolicy | SearchingMyopicPolicy | TeamPolicy
_CLASSES: list[type[StoredPolicy]] = [
    JointPolicy,
    MixedJointPolicy,
    PricedPolicy,
    MixedPricedPolicy,
    KnapsackPolicy,
    FittedPolicy,
    SearchingMyopicPolicy,
    TeamPolicy,
    PerStateIterate,
    UniformIterate,
]


@reporting("Loading")
def load_policy(path: PathLike, env: EnvLike | None = None) -> StoredPolicy | SlotBudgetPolicy:
    """Read what `policy.save` or `ehdd solve` wrote. No stored code is run.

    Args:
        path: A policy file.
        env: If given, a policy that was solved for any other scenario is refused.

    Returns:
        The policy, with the results and the note that it was saved with.

    Example:
        >>> import solvers
        >>> solvers.solve_optimal("EHDD-Pair-v0").save("pair.npz")
        >>> round(load_policy("pair.npz", "EHDD-Pair-v0").value, 4)
        34.9706
    """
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
    if env is not None and (changes := differing_fields(policy.scenario, inspect_env(env).scenario)):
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


def _read(path: PathLike) -> StoredPolicy | SlotBudgetPolicy:
    note_input(path)
    with zipfile.ZipFile(path) as archive:
        check_memory(sum(item.file_size for item in archive.infolist()), f"{path}:", "Load it on a larger machine.")
        if {"data", "policy.pth"} <= set(archive.namelist()):
            raise InputError(_explain_sb3_model(path))
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")
    stored = read_archive(path)
    if stored.kind == SlotBudgetPolicy.file_kind:
        return SlotBudgetPolicy.from_archive(stored, _from_archive)
    return _from_archive(stored)


def _from_archive(stored: Archive) -> StoredPolicy:
    policy_class = {policy_class.file_kind: policy_class for policy_class in _CLASSES}[stored.kind]
    return policy_class.from_archive(stored)
