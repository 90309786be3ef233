"""The copy of a policy is checked against the policy itself, which has the last word."""

import abc
import collections
import dataclasses
import functools
import gc
import itertools
import pickle
import random
import subprocess
import sys
import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from support import SMALL, agrees, decisive, make, plain_value

import baselines
import solvers
from ehdd_gym import InputError
from solvers.adapters.isolation.copying import Copier

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DIVISOR, LOG = 2, []


def halve(observations):
    return observations[..., ::3] // 2


HALVED = plain_value(halve)[0]


class Opaque(gym.ObservationWrapper):
    def observation(self, observation):
        return observation


def is_right(result):
    return result.exact and result.value == pytest.approx(HALVED)


def scored_with_warnings(*arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = solvers.evaluate(*arguments, **options)
    return result, " ".join(str(warning.message) for warning in caught)


@dataclasses.dataclass(frozen=True)
class Key:
    first: int
    second: int = 0


class Spender(abc.ABC):
    @abc.abstractmethod
    def spend(self): ...


Spender.register(Key)
SAVED_TABLE = pickle.dumps({Key(a, b): [a // 2, b // 2] for a in range(4) for b in range(4)})


class LoadsItsTable:
    table = None

    def __call__(self, observation):
        if self.table is None:
            self.table = pickle.loads(SAVED_TABLE)
        return self.table.get(Key(int(observation[0]), int(observation[3])), [0, 0])


class Buffered:
    def __init__(self, buffer, view_of, convert=np.asarray):
        self.buffer, self.batteries, self.convert = buffer, view_of(buffer), convert

    def __call__(self, observation):
        assert observation.ndim == 1
        self.buffer[:] = self.convert(observation)
        return np.array(self.batteries.tolist()) // 2


def with_many_keys():
    known = {Key(number) for number in range(20_001)}
    return lambda observations: halve(observations) * (Key(5) in known)


def with_a_large_buffer():
    whole = np.zeros(10**6, int)
    policy = Buffered(whole[:6], lambda buffer: whole[:6:3])
    policy.whole = whole
    return policy


FAITHFULLY_COPIED = {
    "a NumPy view": lambda: Buffered(np.zeros(6, int), lambda buffer: buffer[::3]),
    "a reversed view": lambda: Buffered(np.zeros(6, int)[::-1], lambda buffer: buffer[::3]),
    "a tensor's view": lambda: Buffered(torch.zeros(6), lambda buffer: buffer.view(2, 3)[:, 0], torch.as_tensor),
    "torch.from_numpy": lambda: Buffered(np.zeros(6, int), lambda buffer: torch.from_numpy(buffer)[::3]),
    "Tensor.numpy": lambda: Buffered(torch.zeros(6), lambda buffer: buffer.numpy()[::3], torch.as_tensor),
    "views of a large buffer": with_a_large_buffer,
    "an unpickled table": LoadsItsTable,
    "a long set of keys": with_many_keys,
    "pickle": lambda: lambda seen: seen[:, ::3] // pickle.loads(pickle.dumps(Key(2))).first,
    "ABC.register": lambda: lambda seen: halve(seen) * isinstance(Key(0), Spender),
}


@pytest.mark.parametrize("name", FAITHFULLY_COPIED)
def test_views_and_classes_survive_the_copy(name):
    result = solvers.evaluate(policy := FAITHFULLY_COPIED[name](), SMALL)
    assert is_right(result) and not result.note

    # So they are right even where the copy cannot be checked.
    def logs(observations):
        LOG.append(1)
        return policy(observations)

    result = solvers.evaluate(logs, SMALL)
    assert is_right(result) and "changes LOG" in result.note and not LOG


def by_eval(observations):
    return eval("observations[:, ::3] // DIVISOR")


def by_class_body(observations):
    class Settings:
        divisor = DIVISOR

    return observations[:, ::3] // Settings.divisor


def by_id():
    settings = [2]
    divisors = {id(settings): 2}
    return lambda observations: observations[:, ::3] // divisors.get(id(settings), 1)


def through_a_bytearray():
    raw = bytearray(6)
    batteries = np.frombuffer(raw, np.uint8)[::3]

    def policy(observation):
        assert observation.ndim == 1
        raw[:] = observation.astype(np.uint8).tobytes()
        return batteries // 2

    return policy


BADLY_COPIED = {
    "a bytearray": (through_a_bytearray, "acts differently"),
    "eval": (lambda: by_eval, "fails with NameError"),
    "a class body": (lambda: by_class_body, "fails with NameError"),
    "id": (by_id, "acts differently"),
    "a memoryview": (lambda: Buffered(np.zeros(6, int), lambda buffer: memoryview(buffer)[::3]), "acts differently"),
}


@pytest.mark.parametrize("name", BADLY_COPIED)
def test_where_the_copy_differs_the_policy_itself_is_scored(name):
    build, reason = BADLY_COPIED[name]
    result, warned = scored_with_warnings(build(), SMALL)
    assert is_right(result) and reason in warned and warned == result.note
    result, warned = scored_with_warnings(build(), Opaque(make()), episodes=64)
    assert agrees(result, HALVED) and reason in warned
    assert is_right(solvers.evaluate(build(), SMALL, copy=False))


def test_a_teams_member_is_checked_too():
    team = [lambda seen: seen["observation"][:, 0] // 2, lambda seen: eval("seen['observation'][:, 0] // DIVISOR")]
    result, warned = scored_with_warnings(team, SMALL)
    assert is_right(result) and "NameError" in warned


def test_a_copy_that_fails_only_in_a_rare_state():
    def policy(observations):
        is_rare = (observations == [5, 2, 3, 0, 0, 0, 1, 2, 3]).all(axis=1).any()
        return by_eval(observations[:, :]) if is_rare else halve(observations)

    result, warned = scored_with_warnings(policy, "EHDD-v0")
    assert result == solvers.evaluate(halve, "EHDD-v0") and "NameError" in warned


def test_a_stock_model_with_a_part_of_the_users_is_checked():
    class Scales(BaseFeaturesExtractor):
        def __init__(self, space):
            super().__init__(space, int(space.nvec.sum()))
            self.scales = {id(self): 1.0}

        def forward(self, observations):
            return observations * self.scales.get(id(self), 0.0)

    model = decisive(PPO("MlpPolicy", make(), seed=0, policy_kwargs={"features_extractor_class": Scales}))
    result, warned = scored_with_warnings(model, SMALL)
    assert result.value == pytest.approx(plain_value(lambda o: model.predict(o, deterministic=True)[0])[0])
    assert result.exact and "acts differently" in warned


class Divides:
    def __init__(self):
        self.divisors, self.calls = np.array([2, 2]), []

    def predict(self, observations):
        return observations[:, ::3] // self.divisors


class DividesAndLogs(Divides):
    def predict(self, observations):
        self.calls.append(1)
        return super().predict(observations)


@pytest.mark.parametrize("damage", [np.ones_like, lambda array: None], ids=["wrong", "failing"])
def test_a_copier_that_spoils_arrays_still_gives_the_right_value(monkeypatch, damage):
    monkeypatch.setattr(Copier, "_array", lambda copier, array: damage(array))
    result, warned = scored_with_warnings(Divides(), SMALL)
    assert is_right(result) and "The policy itself was scored" in warned


def test_a_copier_that_shares_what_it_should_copy_is_found_out(monkeypatch):
    monkeypatch.setattr(Copier, "_container", lambda copier, item: item)
    result, warned = scored_with_warnings(DividesAndLogs(), SMALL)
    assert not result.exact and "changed during scoring: policy.calls" in warned
    with pytest.raises(InputError, match=r"no exact value.*policy\.calls"), warnings.catch_warnings(action="ignore"):
        solvers.evaluate(DividesAndLogs(), SMALL, method="exact")


def test_the_policy_itself_is_asked_once():
    policy, callers = Divides(), []
    original = id(policy)

    def note_call(frame, event, argument):
        if event == "call" and frame.f_code is Divides.predict.__code__:
            callers.append(id(frame.f_locals["self"]))

    sys.setprofile(note_call)
    try:
        assert is_right(solvers.evaluate(policy, SMALL))
    finally:
        sys.setprofile(None)
    assert callers.count(original) == 1 < len(callers)


class Holder:
    def __init__(self, state, habit):
        self.state, self.habit = state, habit

    def __call__(self, observations):
        self.habit(self, observations[:, :])
        return halve(observations)


def rebinding(function):
    return lambda own, seen: setattr(own, "state", function(own.state, seen))


GROWING = {
    "a counter": (lambda: 0, rebinding(lambda state, seen: state + 1)),
    "a NumPy counter": (lambda: np.int64(0), rebinding(lambda state, seen: state + 1)),
    "a flag": (lambda: False, rebinding(lambda state, seen: True)),
    "the last observations": (lambda: None, rebinding(lambda state, seen: seen)),
    "the first observations": (lambda: None, rebinding(lambda state, seen: seen if state is None else state)),
    "a full deque": (lambda: collections.deque([0], 1), lambda own, seen: own.state.append(seen)),
    "a bytearray": (bytearray, lambda own, seen: own.state.append(1)),
    "a set": (set, lambda own, seen: own.state.update(seen[:, 0].tolist())),
    "a Counter": (collections.Counter, lambda own, seen: own.state.update(["calls"])),
    "an iterator": (lambda: iter(range(10**9)), lambda own, seen: next(own.state)),
    "visits": (lambda: np.zeros(4), lambda own, seen: np.add.at(own.state, seen[:, 0], 1)),
    "marks": (lambda: np.zeros((4, 2, 2, 4), bool), lambda own, seen: own.state.__setitem__(tuple(seen.T[:4]), True)),
    "weights": (lambda: torch.ones(2), lambda own, seen: own.state.mul_(0.99)),
    "a long dict": (lambda: {key: [0] for key in range(25_000)}, lambda own, seen: own.state[3].append(1)),
}


@pytest.mark.parametrize("name", GROWING)
def test_a_policy_in_which_something_grows_is_left_alone(name):
    build, habit = GROWING[name]
    policy = Holder(build(), habit)
    result = solvers.evaluate(policy, SMALL)
    assert (
        is_right(result)
        and "could not be checked against the original, because calling it changes policy.state" in result.note
    )
    assert repr(policy.state) == repr(build()) or list(itertools.islice(policy.state, 1)) == [0]


@pytest.mark.parametrize("generator", [np.random.default_rng(0), random.Random(0)])
def test_a_policy_that_draws_is_left_alone(generator):
    before = pickle.dumps(generator)
    result = solvers.evaluate(Holder(generator, lambda own, seen: own.state.random()), SMALL, episodes=32)
    assert "could not be checked" in result.note and pickle.dumps(generator) == before


def test_a_class_that_holds_state_is_copied():
    class Totals:
        calls = 0

    class Registry:
        pass

    class Caches:
        @functools.cache  # noqa: B019
        def divisor(self):
            return 2

    class Marks:
        def mark(self):
            type(self).is_marked = True

    class Defines:
        def define(self):
            global DEFINED_LATE
            DEFINED_LATE = 1

    def policy(observations):
        Defines().define()
        Totals.calls += 1
        Registry.last = len(observations)
        Marks().mark()
        return observations[:, ::3] // Caches().divisor()

    assert is_right(solvers.evaluate(policy, SMALL))
    assert not (Totals.calls or hasattr(Registry, "last") or hasattr(Marks, "is_marked"))
    assert Caches.divisor.cache_info().currsize == 0 and "DEFINED_LATE" not in globals()


def test_a_normaliser_that_the_policy_calls_learns_nothing():
    normaliser = gym.wrappers.NormalizeObservation(make())
    result = solvers.evaluate(Holder(normaliser, lambda own, seen: own.state.observation(seen[0])), SMALL)
    assert is_right(result) and normaliser.obs_rms.count < 1


def test_a_copy_that_grows_and_fails_names_the_way_round():
    def policy(observations):
        LOG.append(1)
        return by_eval(observations)

    with pytest.raises(NameError) as failure:
        solvers.evaluate(policy, SMALL)
    assert "copy=False" in failure.value.__notes__[-1] and not LOG


def test_a_buffer_is_not_written_while_another_thread_may_use_it():
    policy, stop = FAITHFULLY_COPIED["a NumPy view"](), threading.Event()
    thread = threading.Thread(target=stop.wait)
    thread.start()
    try:
        result, pure = solvers.evaluate(policy, SMALL), scored_with_warnings(by_id(), SMALL)[0]
    finally:
        stop.set()
        thread.join()
    assert is_right(result) and "another thread" in result.note and not policy.buffer.any() and is_right(pure)


@pytest.mark.parametrize(
    "job",
    [
        solvers.evaluate,
        solvers.error_probability,
        solvers.policy_values,
        lambda policy, env, **options: baselines.compare(env, {"mine": policy}, **options)["mine"],
    ],
    ids=["evaluate", "error_probability", "policy_values", "compare"],
)
def test_copy_false_scores_the_object_itself(job):
    assert not job(by_id(), SMALL, copy=False).note
    with pytest.warns(UserWarning, match=r"changed during scoring: policy\.calls"):
        result = job(policy := DividesAndLogs(), SMALL, copy=False)
    assert policy.calls and "policy.calls" in result.note and not getattr(result, "exact", False)
    with pytest.raises(InputError, match="copy: give True or False"):
        job(halve, SMALL, copy="no")


def test_an_env_that_the_policy_itself_only_holds_is_left_alone():
    env = make()
    env.reset(seed=0)
    before, kinds = pickle.dumps(env), [type(env), type(env.unwrapped)]
    result, _ = scored_with_warnings(lambda seen: by_eval(seen) * (env.action_space.shape == (2,)), env)
    assert is_right(result) and pickle.dumps(env) == before and [type(env), type(env.unwrapped)] == kinds


def test_an_env_that_the_policy_itself_reads_is_played_itself():
    env = gym.wrappers.NormalizeObservation(make())

    def policy(observations):
        return (env.unwrapped.action_masks().reshape(1, 2, 4).sum(axis=2) - 1) // 2 + 0 * observations[:, :2].astype(
            int
        )

    result, warned = scored_with_warnings(policy, env, copy=False, episodes=64)
    assert agrees(result, HALVED) and "The env itself was stepped" in warned
    assert env.update_running_mean and env.obs_rms.count < 1
    with pytest.raises(InputError, match="Pass the env that it reads"):
        solvers.evaluate(policy, SMALL, copy=False)


COUNTING_SCRIPT = """
import solvers
slot = 0
def policy(observations):
    global slot
    slot += 1
    return observations[:, ::3] * (slot > 1)
if __name__ == "__main__":
    result = solvers.evaluate(policy, {"n_sensors": 1}, episodes=32)
    print(result.exact, slot, "changes slot" in result.note)
"""


def test_a_script_is_the_users_whatever_its_name(tmp_path):
    (script := tmp_path / "site-packages" / "slurm_script").parent.mkdir()
    script.write_text(COUNTING_SCRIPT)
    assert subprocess.check_output([sys.executable, script], text=True).split() == ["False", "0", "True"]


@pytest.mark.parametrize("folder", ["my-packages", "site-packages"])
def test_a_modules_counter_is_copied_or_named(tmp_path, monkeypatch, folder):
    name = folder.replace("-", "_")
    (tmp_path / folder).mkdir()
    (tmp_path / folder / f"{name}.py").write_text(COUNTING_SCRIPT)
    monkeypatch.syspath_prepend(tmp_path / folder)
    module = __import__(name)
    result, warned = scored_with_warnings(module.policy, SMALL, episodes=32)
    assert not result.exact and (module.slot > 0) == ("changed during scoring: slot" in warned) == ("site" in folder)


def test_what_a_librarys_daemon_does_to_its_own_objects_is_not_laid_to_scoring():
    logger, stop = torch.nn.Identity(), threading.Event()
    logger.flushes = []
    # It runs no code of the user's: it appends until it is stopped.
    flushes = map(logger.flushes.append, iter(functools.partial(stop.wait, 0.001), True))
    threading.Thread(target=collections.deque, args=(flushes, 0), daemon=True).start()
    try:
        result = solvers.evaluate(Holder(logger, lambda own, seen: None), SMALL)
    finally:
        stop.set()
    assert is_right(result) and logger.flushes


def test_a_policy_may_hold_tensors_and_arrays_that_are_not_plain():
    odd = [
        torch.nn.LazyBatchNorm1d(),
        torch.empty(3, device="meta"),
        torch.eye(3).to_sparse(),
        torch.ones(3, dtype=torch.bfloat16).expand(2, 3),
        np.ma.masked_less(np.arange(3.0), 1),
        np.arange(3).astype("datetime64[D]"),
        np.array([[1], "a"], dtype=object),
        np.zeros((0, 3)),
        np.ones((3, 2), order="F"),
    ]
    result, warned = scored_with_warnings(Holder(odd, lambda own, seen: None), SMALL)
    assert is_right(result) and "changed during scoring" not in warned


def test_the_copies_are_let_go():
    class Counts(Divides):
        def predict(self, observations):
            LOG.append(1)
            return super().predict(observations)

    assert is_right(solvers.evaluate(Counts(), SMALL))
    gc.collect()
    assert [kind for kind in Divides.__subclasses__() if kind.__name__ == "Counts"] == [Counts]


def test_scoring_uses_up_no_recompilations():
    compiled_graphs = []

    def backend(graph, inputs):
        compiled_graphs.append(graph)
        return graph.forward

    @torch.compile(backend=backend, fullgraph=True)
    def network(observations):
        return observations[..., ::3] // 2

    assert is_right(solvers.evaluate(lambda observations: network(torch.as_tensor(observations)), SMALL))
    assert not compiled_graphs
    assert network(torch.full((6,), 4)).tolist() == [2, 2] and len(compiled_graphs) == 1
