"""What each release promised still holds: its episodes, ids, names, arguments and flags."""

import inspect
import json
import pkgutil

import gymnasium as gym
import numpy as np
import promises
import pytest
import typer.main
from support import ROOT, SMALL

import baselines
import ehdd_gym
import solvers
from baselines import cli
from ehdd_gym import traces, wrappers

RELEASED = ROOT / "tests" / "released"


def released(name):
    """A test case for each entry of each release's file."""
    return [
        pytest.param(key, value, id=f"{path.parent.name} {key}")
        for path in sorted(RELEASED.glob(f"*/{name}.json"))
        for key, value in json.loads(path.read_text(encoding="utf-8")).items()
    ]


@pytest.mark.parametrize(("case", "pinned"), released("episodes"))
def test_seeded_episode(case, pinned):
    env_id, form, options = case.split()
    episode = promises.seeded_episode(env_id, form == "vector", promises.EPISODE_OPTIONS[options])
    for key, expected in pinned.items():
        np.testing.assert_allclose(episode[key], expected, rtol=1e-10, atol=1e-9, err_msg=key)


@pytest.mark.parametrize(("env_id", "expected"), released("scenarios"))
def test_each_id_keeps_its_scenario_and_entry_points(env_id, expected):
    fields = gym.make(env_id).unwrapped.scenario.to_dict()
    assert {name: fields[name] for name in expected} == expected
    spec = gym.spec(env_id)
    assert spec.entry_point == "ehdd_gym.envs.single:EHDDEnv"
    assert spec.vector_entry_point == "ehdd_gym.envs.vector:EHDDVectorEnv"


def test_a_saved_env_spec_still_makes_its_env():
    saved = (RELEASED / "f78802a" / "env_spec.json").read_text(encoding="utf-8")
    env = gym.make(gym.envs.registration.EnvSpec.from_json(saved))
    assert env.unwrapped.scenario == ehdd_gym.Scenario(n_sensors=2, snr_db=5)
    assert isinstance(env, wrappers.ScaledObservations)
    assert isinstance(env.env, wrappers.DiscreteActions)


def test_a_saved_env_spec_still_finds_the_reward_wrappers():
    saved = (RELEASED / "191bffe" / "env_spec.json").read_text(encoding="utf-8")
    env = gym.make(gym.envs.registration.EnvSpec.from_json(saved))
    layers = [type(env), type(env.env), type(env.env.env)]
    assert layers == [wrappers.BoxActions, wrappers.CentredReward, wrappers.DualAscent]
    assert (env.env.offset, env.env.env.multiplier) == (1.5, 0.25)


@pytest.mark.parametrize(("name", "before"), released("arguments"))
def test_documented_functions_keep_their_names_and_arguments(name, before):
    now = inspect.signature(pkgutil.resolve_name(name.replace(".toolkit", ""))).parameters
    assert {argument for argument, kind, _ in before if kind != "VAR_KEYWORD"} <= set(now)


@pytest.mark.parametrize(("command", "before"), released("flags"))
def test_flags_keep_their_names(command, before):
    now = typer.main.get_command(cli.app).commands[command].params
    assert set(before) <= {" ".join([*own.opts, *own.secondary_opts]) for own in now}


def test_the_version_flag(ehdd):
    assert ehdd_gym.__version__ in ehdd("--version").out


@pytest.mark.parametrize(
    "name",
    [
        "ehdd_gym:ChangedProblemWarning",
        "ehdd_gym:InputError",
        "ehdd_gym:TooLargeError",
        "solvers:NotConvergedWarning",
        # A run's model.zip names these.
        "baselines.agents.pooled_policy:PooledPolicy",
        "baselines.agents.shared_policy:SharedWeightPolicy",
        "baselines.agents.team_policy:TeamActorCritic",
        "baselines.agents.deep:_LinearFall",
    ],
)
def test_classes_stay_where_they_were(name):
    assert isinstance(pkgutil.resolve_name(name), type)


def subgradient():
    return solvers.solve_suboptimal(SMALL, method="subgradient", multiplier_tolerance=0.1)


def idle(observations):
    return 0 * observations[:, ::3]


@pytest.mark.parametrize(
    ("make", "attributes"),
    [
        (lambda: solvers.solve_optimal(SMALL), "value error_bound predict state_value save scenario"),
        (lambda: solvers.solve_suboptimal(SMALL), "multiplier upper_bound predict save"),
        (lambda: solvers.solve_suboptimal(SMALL, mix=True), "bold_probability upper_bound note"),
        (subgradient, "history converged dual_value over_budget_share"),
        (lambda: solvers.solve_suboptimal(SMALL), "table"),
        (lambda: solvers.solve_lookahead(SMALL), "predict save"),
        (lambda: solvers.solve_team(SMALL), "value error_bound exact predict policies table save"),
        (
            lambda: solvers.policy_values(idle, SMALL),
            "state_value action_value occupancy observations error_bound note",
        ),
        (lambda: baselines.compare(SMALL, fusion=False), "to_frame to_dict rows notes _repr_html_"),
        (lambda: baselines.ScoreCallback().history, "to_frame"),
        (lambda: ehdd_gym, "__version__"),
        (lambda: solvers.upper_bound(SMALL, paths=2), "value error_bound dual_value"),
        (lambda: solvers.evaluate(idle, SMALL), "value error_bound exact divergence violation_rate mean_power_mw"),
        (lambda: solvers.evaluate(idle, SMALL), "note minus"),
        (
            lambda: solvers.error_probability(idle, SMALL, episodes=2),
            "value error_bound false_alarm_rate miss_rate consumed_power_mw exact note mean_power_mw violation_rate",
        ),
        (lambda: solvers.export_mdp(SMALL), "states actions start"),
        (lambda: baselines.train(SMALL, "q-learning", steps=9, evaluations=1), "predict curve model save"),
        (lambda: baselines.ScoreCallback(), "history"),
        (lambda: wrappers.DualAscent(gym.make("EHDD-v0")), "multiplier history"),
        (lambda: traces.fit_harvest([0, 1, 2, 3, 2, 1] * 9, levels=2), "scenario harvest_units harvest_matrix"),
        (lambda: traces.Trace(np.arange(5.0)), "values step_s source start_s"),
        (lambda: baselines.plots.power_map(SMALL, {"idle": idle}), "figure rows save"),
    ],
    ids=lambda value: value.split()[0] if isinstance(value, str) else "",
)
def test_results_keep_their_documented_attributes(make, attributes):
    result = make()
    assert [name for name in attributes.split() if not hasattr(result, name)] == []
