"""A policy is called as its owner would call it, and its own errors reach them."""

import functools
import traceback

import gymnasium as gym
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from support import SMALL, agrees, decisive, make, plain_value, spend_by_level

import solvers
from ehdd_gym import InputError
from ehdd_gym.wrappers import BoxActions, ScaledObservations

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:(ShowsTensors|CostApart) may change")
BY_LEVEL = plain_value(spend_by_level)[0]


def plainly(method):
    def wrapper(*arguments, **keywords):
        return method(*arguments, **keywords)

    return wrapper


def with_wraps(method):
    return functools.wraps(method)(plainly(method))


def with_a_keyword_of_its_own(method):
    @functools.wraps(method)
    def wrapper(self, observations, deterministic=False):
        return method(self, observations) * deterministic

    return wrapper


@pytest.mark.parametrize("decorate", [plainly, with_wraps, torch.no_grad(), with_a_keyword_of_its_own])
def test_a_decorated_predict_gets_only_what_it_takes(decorate):
    class Agent:
        @decorate
        def predict(self, state):
            return spend_by_level(state)

    result = solvers.evaluate(Agent(), SMALL)
    assert result.exact and result.value == pytest.approx(BY_LEVEL)


@pytest.mark.parametrize("decorate", [plainly, with_wraps])
def test_a_decorated_predict_gets_all_that_it_takes(decorate):
    class Agent:
        @decorate
        def predict(self, observations, deterministic=False, action_masks=None):
            return spend_by_level(observations) * (deterministic and action_masks is not None)

    assert solvers.evaluate(Agent(), SMALL).value == pytest.approx(BY_LEVEL)


def test_a_pipeline_that_passes_its_keywords_to_a_step_that_takes_none():
    class Pipeline:
        def __init__(self, *steps):
            self.steps = steps

        def predict(self, features, **parameters):
            return self.steps[-1](features, **parameters)

    assert solvers.evaluate(Pipeline(spend_by_level), SMALL).value == pytest.approx(BY_LEVEL)


def test_masks_reach_a_parent_class_and_a_model_that_is_held():
    class Subclass(MaskablePPO):
        def predict(self, *arguments, **keywords):
            return super().predict(*arguments, **keywords)

    class Holder:
        def __init__(self, model):
            self.model = model

        def predict(self, observations, **keywords):
            return self.model.predict(observations, **keywords)

    parent, child = (kind("MlpPolicy", make(), seed=0) for kind in (MaskablePPO, Subclass))
    expected = solvers.evaluate(parent, SMALL)
    assert expected != solvers.evaluate(lambda seen: parent.predict(seen, deterministic=True), SMALL)
    for agent in (child, Holder(parent)):
        result = solvers.evaluate(agent, SMALL)
        assert result == expected and not result.note


@pytest.mark.parametrize("use_sde", [False, True])
def test_a_compiled_model_is_the_model_inside_it(use_sde):
    env = ScaledObservations(BoxActions(make()) if use_sde else make())
    model, options = decisive(PPO("MlpPolicy", env, use_sde=use_sde, seed=0)), {"deterministic": False, "episodes": 64}
    expected = solvers.evaluate(model, env, **options)
    model.policy = torch.compile(model.policy, backend="eager")
    assert solvers.evaluate(model.policy, env, **options) == expected == solvers.evaluate(model, env, **options)


@pytest.mark.filterwarnings("ignore:.*quantized.*")
@pytest.mark.parametrize(
    "convert",
    [
        *(functools.partial(torch.Tensor.to, dtype=dtype) for dtype in (torch.bfloat16, torch.half, torch.uint8)),
        lambda units: units.to(torch.float8_e4m3fn),
        lambda units: list(units.bfloat16()),
        torch.Tensor.to_sparse,
    ],
)
def test_actions_may_be_a_tensor_of_any_type(convert):
    result = solvers.evaluate(lambda seen: convert(torch.as_tensor(spend_by_level(seen))), SMALL)
    assert result.exact and result.value == pytest.approx(BY_LEVEL)


class Misspelt:
    def predict(self, observations):
        return observations[..., ::3]

    def action_probabilities(self, observations):
        return self.tabel[observations]


def misspelt_for_a_batch(observations):
    batteries = observations[:, ::3]
    return batteries.tabel


def misspelt_for_one(observation):
    assert observation.ndim == 1
    return observation.tabel


@pytest.mark.parametrize("env", [SMALL, make()], ids=["scenario", "env"])
@pytest.mark.parametrize("policy", [Misspelt(), misspelt_for_a_batch, misspelt_for_one])
def test_a_policys_own_error_is_raised_with_its_traceback(policy, env):
    with pytest.raises(AttributeError, match="tabel") as failure:
        solvers.evaluate(policy, env, deterministic=False)
    assert ".tabel" in traceback.extract_tb(failure.tb)[-1].line


def test_an_error_that_playing_gets_round_is_named():
    class TakesSmallBatches:
        def predict(self, observations):
            if len(observations) > 100:
                raise MemoryError("too many rows")
            return spend_by_level(observations)

    assert "MemoryError(too many rows)" in solvers.evaluate(TakesSmallBatches(), make(), episodes=32).note


def test_scoring_uses_up_no_recompilations():
    compiled_graphs = []

    def backend(graph, inputs):
        compiled_graphs.append(graph)
        return graph.forward

    @torch.compile(backend=backend, fullgraph=True)
    def network(observations):
        return torch.minimum(observations[..., 1::3] + observations[..., 2::3] + 1, observations[..., ::3])

    result = solvers.evaluate(lambda observations: network(torch.as_tensor(observations)), SMALL)
    assert result.exact and result.value == pytest.approx(BY_LEVEL) and not compiled_graphs
    assert network(torch.full((6,), 4)).tolist() == [4, 4] and len(compiled_graphs) == 1


class ShowsTensors(gym.Wrapper):
    """As Gymnasium's NumpyToTorch, which needs a further package."""

    def reset(self, **options):
        observation, info = self.env.reset(**options)
        return torch.as_tensor(observation), info

    def step(self, action):
        observation, *rest = self.env.step(action.numpy())
        return torch.as_tensor(observation), *rest


def test_an_env_that_shows_tensors_gives_and_gets_them():
    def policy(seen):
        return torch.minimum(seen[..., 1::3] + seen[..., 2::3] + 1, seen[..., ::3])

    assert agrees(solvers.evaluate(policy, ShowsTensors(make()), episodes=64), BY_LEVEL)
    best = solvers.solve_optimal(SMALL)
    assert agrees(solvers.evaluate(best, ShowsTensors(make()), episodes=64), best.value)


def test_a_step_of_six_values_is_refused_by_name():
    class CostApart(gym.Wrapper):
        def step(self, action):
            observation, reward, *flags, info = self.env.step(action)
            return observation, reward, info["cost"], *flags, info

    with pytest.raises(InputError, match=r"CostApart.* returns 6 values"):
        solvers.evaluate(spend_by_level, CostApart(make()))
