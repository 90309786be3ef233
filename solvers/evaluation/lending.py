"""Borrows a user's env for scoring: pauses what learns or writes, tapes its slots, and then puts it all back."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from ehdd_gym.dynamics import Transition, TransitionLog
from ehdd_gym.envs import nesting
from ehdd_gym.envs.nesting import SB3_VECTORS, loaded_classes
from ehdd_gym.errors import InputError, warn
from ehdd_gym.scenario import Scenario
from solvers.adapters.target import differing_fields
from solvers.evaluation import sb3
from solvers.evaluation.borrowing import RandomStreams, Snapshot, reachable

# What is kept for each copy between visits, in the process where that copy lives.
_tapes: dict[int, TransitionLog] = {}
_worker_loans: dict[int, tuple[ExitStack, list[str]]] = {}


def _never(step: int) -> bool:
    return False


def _pause(layer: Any) -> None:
    """Stop a normaliser from learning, and a monitor from writing. The snapshot undoes this."""
    normalisers = (gym.wrappers.NormalizeObservation, gym.wrappers.vector.NormalizeObservation)
    cameras: tuple[type, ...] = (gym.wrappers.RecordVideo, *loaded_classes("gymnasium.wrappers.vector", "RecordVideo"))
    monitors = (
        *loaded_classes("stable_baselines3.common.monitor", "Monitor"),
        *loaded_classes(SB3_VECTORS, "VecMonitor"),
    )
    settings: dict[str, Any] = {}
    if isinstance(layer, normalisers):
        settings = {"update_running_mean": False}
    elif isinstance(layer, loaded_classes(SB3_VECTORS, "VecNormalize")):
        settings = {"training": False}
    elif isinstance(layer, monitors):
        settings = {"results_writer": None, "allow_early_resets": True}
    elif isinstance(layer, cameras):
        settings = {"episode_trigger": None, "step_trigger": None, "recording": False}
    elif isinstance(layer, loaded_classes(SB3_VECTORS, "VecVideoRecorder")):
        settings = {"record_video_trigger": _never, "recording": False}
    for name, value in settings.items():
        setattr(layer, name, value)


@contextmanager
def _lent_in_process(env: Any, entropy: list[int], unrestored: list[str]) -> Iterator[None]:
    items = reachable(env, stop_at=sb3.model_classes())
    snapshot = Snapshot(items)
    try:
        for item in items:
            if isinstance(item, gym.Env | gym.vector.VectorEnv) or nesting.is_sb3_vec_env(item):
                _pause(item)
        with RandomStreams(items).seeded(entropy):
            yield
    finally:
        unrestored += snapshot.beyond_restoring()
        snapshot.restore()


def _process_id(copy: gym.Env) -> int:
    return os.getpid()


def _lend_worker(copy: gym.Env, seed: int, process_ids: list[int]) -> None:
    stack, unrestored = _worker_loans[id(copy)] = ExitStack(), list[str]()
    stack.enter_context(_lent_in_process(copy, [seed, 6, process_ids.index(os.getpid())], unrestored))


def _return_copy(copy: Any) -> list[str]:
    _tapes.pop(id(copy), None)
    stack, unrestored = _worker_loans.pop(id(copy), (ExitStack(), []))
    stack.close()
    return unrestored


@contextmanager
def lent(env: Any, seed: int, notes: list[str]) -> Iterator[None]:
    """Whatever cannot be put back afterwards is named in `notes`, and in a warning."""
    unrestored: list[str] = []
    with _lent_in_process(env, [seed, 5], unrestored):
        if nesting.has_workers(nesting.layers_of(env)[0]):
            nesting.visit_copies(env, _lend_worker, seed, nesting.visit_copies(env, _process_id))
        try:
            yield
        except BaseException:
            # A worker may have died, and the first error is the one to show.
            try:
                nesting.visit_copies(env, _return_copy)
            finally:
                raise
        for more in nesting.visit_copies(env, _return_copy):
            unrestored += more
    if unrestored:
        notes.append(f"Scoring played this env, and could not put back {', '.join(dict.fromkeys(unrestored))}.")
        warn(notes[-1])


def start_tape(copy: Any, scenario: Scenario) -> None:
    """A visitor, for just after a reset. The slots that a wrapper plays within `reset` belong to its start."""
    networks = nesting.networks_of(copy)
    assert networks is not None
    if changes := differing_fields(networks.model.scenario, scenario):
        raise InputError(f"env: its scenario changes at a reset ({changes}). Score each scenario on its own.")
    networks.outlive_geometric_end()
    networks.log = _tapes[id(copy)] = TransitionLog(networks.states)


def take_slots(copy: Any) -> list[Transition]:
    return _tapes[id(copy)].take()


def was_disturbed(copy: Any) -> bool:
    return _tapes[id(copy)].disturbed


def true_states(copy: Any) -> np.ndarray:
    networks = nesting.networks_of(copy)
    assert networks is not None
    return networks.states.copy()
