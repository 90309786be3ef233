import csv

import numpy as np
import pytest
from plain_teams import PlainTeams
from quantecon.markov import DiscreteDP
from support import SMALL, random_wider_scenario

import baselines
import ehdd_gym
import solvers
from ehdd_gym import InputError, Scenario, TooLargeError
from ehdd_gym.model import build_model
from ehdd_gym.spaces import random_states
from solvers.local.solver import LocalSolver
from solvers.team.sampling import Sampler
from solvers.team.shares import FixedShares

TINY = {"n_sensors": 2, "battery_capacity": 2, "channel_levels": 2, "harvest_units": [1], "power_budget_mw": 2}
DETECT = {"objective": "detection", "snr_db": 12, "mean_gain": 15}
SUN = {"battery_capacity": 1, "harvest_units": [0, 1], "shared_harvest": True, "power_budget_mw": 1}
TINY_CASES = {
    "unequal": {"snr_db": [2, 9], "power_budget_mw": 1},
    "weak penalty": {"multiplier": 0.2, "leakage": 0.2},
    "price": {"constraint": "price", "multiplier": 0.3},
    "trim": {"constraint": "hard", "mean_gain": [1, 4], "prior_h1": 0.8},
    "wake cost": {"wake_cost_units": 1, "power_budget_mw": 1, "discount": 0.97},
    "three under detection": DETECT | {"n_sensors": 3, "channel_levels": 1},
    "trim under detection": DETECT | {"constraint": "hard", "power_budget_mw": 1},
    "turns by the sun": DETECT | SUN | {"harvest_persistence": 0.3},
    "two must change at once": {
        "channel_levels": 1,
        "harvest_units": [0, 2],
        "shared_harvest": True,
        "snr_db": [11, 4],
    },
}


@pytest.fixture
def short_search(monkeypatch):
    monkeypatch.setattr("solvers.team.exact._EFFORT", 3e5)
    monkeypatch.setattr("solvers.team.sampling._SENSOR_SLOTS", 2e3)
    monkeypatch.setattr("solvers.team.responses._MOST_STEPS", 3)


def fixed_shares(scenario):
    model = solvers.solve_suboptimal(scenario).physics
    shares = FixedShares(model)
    caps = shares.best_caps(model.spendable_units)
    return caps, solvers.TeamPolicy.unscored(scenario, shares.with_caps(caps))


def test_the_reference_values():
    caps, fixed = fixed_shares(Scenario())
    assert sorted(caps) == [1, 2, 2] and solvers.evaluate(fixed, "EHDD-v0").value == pytest.approx(56.49383, abs=1e-5)
    assert solvers.solve_team("EHDD-v0").value >= 56.49879
    detect = solvers.solve_team("EHDD-Detect-v0")
    zero = solvers.evaluate(baselines.random_policy(detect.scenario), detect.scenario).value
    assert (detect.value - zero) / (solvers.solve_optimal(detect.scenario).value - zero) >= 0.566


@pytest.mark.parametrize("case", TINY_CASES)
def test_it_is_within_a_hundredth_of_the_best_of_all_teams(case):
    scenario = Scenario(**TINY | TINY_CASES[case])
    span = solvers.solve_optimal(scenario).value - solvers.evaluate(baselines.random_policy(scenario), scenario).value
    assert -1e-4 < PlainTeams(scenario).best_value() - solvers.solve_team(scenario).value < 0.01 * span


@pytest.mark.usefixtures("short_search")
@pytest.mark.parametrize("seed", range(12))
def test_it_beats_the_simple_teams_and_no_plan_depends_on_another_sensor(seed):
    scenario = random_wider_scenario(seed)
    team = solvers.solve_team(scenario)
    assert team.exact and team.value == pytest.approx(solvers.evaluate(team.policies, scenario).value, abs=1e-6)
    for rival in (solvers.solve_suboptimal(scenario), fixed_shares(scenario)[1]):
        assert team.value >= solvers.evaluate(rival, scenario).value - 1e-6
    states, others = (random_states(scenario, np.random.default_rng(own), 200) for own in (0, 1))
    if scenario.shared_harvest:
        others[:, 2::3] = states[:, 2::3]
    for sensor in range(scenario.n_sensors):
        mixed = others.copy()
        mixed[:, 3 * sensor : 3 * sensor + 3] = states[:, 3 * sensor : 3 * sensor + 3]
        assert (team.predict(mixed)[0][:, sensor] == team.predict(states)[0][:, sensor]).all()


@pytest.mark.parametrize("fields", [{"power_budget_mw": 0}, {"wake_cost_units": 9}, {"discount": 0}, {"n_sensors": 1}])
@pytest.mark.parametrize("objective", ["divergence", "detection"])
@pytest.mark.usefixtures("short_search")
def test_where_there_is_little_to_choose(fields, objective):
    scenario = Scenario(**TINY | fields, objective=objective)
    best = solvers.solve_optimal(scenario).value
    assert solvers.solve_team(scenario).value <= best + 1e-4
    if "discount" not in fields:
        assert solvers.solve_team(scenario).value == pytest.approx(best, abs=1e-4)


def test_in_a_large_network_it_clearly_beats_both_simple_teams():
    scenario = Scenario(n_sensors=20, power_budget_mw=32)
    team = solvers.solve_team(scenario)
    result = solvers.evaluate(team, scenario)
    assert (team.value, team.error_bound, team.exact) == (result.value, result.error_bound, False)
    for rival in (solvers.solve_suboptimal(scenario), fixed_shares(scenario)[1]):
        lead, error = result.minus(solvers.evaluate(rival, scenario))
        assert lead > error


@pytest.mark.parametrize(
    "fields", [{"n_sensors": 1001}, {"n_sensors": 101, "objective": "detection"}, {"battery_capacity": 1000}]
)
def test_too_large(fields):
    with pytest.raises(TooLargeError):
        solvers.solve_team(fields)


def test_its_policies_act_in_the_parallel_env_and_it_is_saved(tmp_path):
    solvers.solve_team(SMALL).save(tmp_path / "team.npz")
    team, env = solvers.load_policy(tmp_path / "team.npz", SMALL), ehdd_gym.parallel_env(SMALL)
    assert team.value == solvers.solve_team(SMALL).value
    seen, _ = env.reset(seed=0)
    for _ in range(20):
        actions = {name: team.policies[name](seen[name]) for name in env.agents}
        assert list(actions.values()) == team.predict(env.state())[0].tolist()
        assert team.policies[1].predict(seen["sensor_1"]["observation"]) == (actions["sensor_1"], None)
        seen, *_ = env.step(actions)
    for wrong in (env.state(), [0, 0, -1], [9, 0, 0]):
        with pytest.raises(InputError, match="observation"):
            team.policies[0](wrong)


@pytest.mark.parametrize("policy", ["team", "suboptimal"])
def test_the_table_for_the_nodes(policy, ehdd):
    edges = [[0, 0.5], [0, 1.5]]
    SMALL.replace(channel_thresholds=edges, energy_unit_mj=0.5).save("own.toml")
    assert ehdd("solve", "own.toml", "--policy", policy, "--table", "t.csv", "-o", "p.npz").code == 0
    solved = solvers.load_policy("p.npz")
    with open("t.csv", newline="") as file:
        rows = [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file)]
    assert rows == solved.table() and len(rows) == 2 * 4 * 2 * 2
    for row in solved.table():
        sensor, level = row["sensor"], row["channel_level"]
        units = solved.predict([row["battery"], level, row["harvest_level"]] * 2)[0][sensor]
        assert (row["units"], row["power_mw"]) == (units, units / 2)
        assert [row["gain_low"], row["gain_high"]] == pytest.approx([*edges[sensor], np.inf][level : level + 2])


def test_the_table_of_other_policies(ehdd):
    assert "each sensor acts alone" in ehdd("solve", "--policy", "optimal", "--table", "t.csv").err
    assert ehdd("solve", "--n-sensors", 1, "--table", "t.csv", "--json").json["policy"] == "team"
    rows = solvers.solve_suboptimal("EHDD-v0", mix=True).table()
    assert any(row["bold_units"] > row["units"] and 0 < row["bold_probability"] < 1 for row in rows)


def test_compare_has_the_team_only_where_it_is_about_teams(ehdd):
    def names(env=SMALL, agents=None, **options):
        return [row.policy for row in baselines.compare(env, agents, fusion=False, **options)]

    idle, plain = [lambda seen: 0 * seen["observation"][..., 0]] * 2, names()
    assert "team" not in plain and names(ehdd_gym.parallel_env(SMALL), team=False) == plain
    assert names(team=True) == names(ehdd_gym.parallel_env(SMALL)) == [*plain[:-1], "team", "random"]
    assert names(agents={"mine": idle})[-3:] == ["team", "random", "mine"]
    assert names(agents={"team": idle}, team=False)[-2:] == ["random", "team"]
    with pytest.raises(InputError, match="'team' is the name of a reference row"):
        names(agents={"team": idle})
    assert "team" not in names(agents={"mine": solvers.solve_optimal(SMALL)})
    rows = ehdd("compare", "--n-sensors", 1, "--team", "--no-fusion", "--json").json["rows"]
    assert {row["policy"]: row["score"] for row in rows}["team"] == pytest.approx(1)


def sampled_teams(objective):
    """A sampler, and the rules of teams that send nothing, one unit on a good channel, and all that they have."""
    fields = {"n_sensors": 3, "snr_db": [12, 9, 12], "mean_gain": 15, "objective": objective}
    model = build_model(Scenario(**TINY | fields))
    _, battery, level, _ = np.indices((3, *model.scenario.sensor_shape))
    return model, Sampler(model), [0 * battery, np.minimum(battery, level), battery]


@pytest.mark.parametrize("objective", ["divergence", "detection"])
def test_the_rough_values_differ_as_the_exact_ones_do(objective):
    model, sampler, teams = sampled_teams(objective)
    exact = [solvers.evaluate(solvers.TeamPolicy.unscored(model.scenario, own), model.scenario) for own in teams]
    rough, exact = np.array([sampler.value(own) for own in teams]), np.array([own.value for own in exact])
    assert rough - rough[0] == pytest.approx(exact - exact[0], abs=0.03 * np.ptp(exact))


@pytest.mark.parametrize("objective", ["divergence", "detection"])
def test_a_plans_reward_is_the_networks_if_that_sensor_alone_changes(objective):
    model, sampler, (_, rules, _) = sampled_teams(objective)
    sample = sampler.sample(rules)
    rewards = sampler.plan_rewards(sample, model.multiplier)
    for sensor, level in np.ndindex(3, 2):
        levels, plans, plain = sample.states[:, 1::3].copy(), sample.applied.copy(), []
        for units in range(3):
            levels[:, sensor], plans[:, sensor] = level, units
            by_slot = model.slot_reward.of_network(levels, plans) - model.penalty(plans.sum(axis=1))
            plain.append(np.average(by_slot, weights=sampler._weights))
        assert np.diff(rewards[sensor, :, level, 0]) == pytest.approx(np.diff(plain), abs=2e-3)


def test_stuck_batteries_need_few_sweeps_at_a_discount_near_one():
    scenario = Scenario(
        n_sensors=1, battery_capacity=3, channel_levels=2, harvest_units=[0, 1], harvest_persistence=1, discount=0.99999
    )
    solver = LocalSolver(build_model(scenario))
    solver.solve_for(np.where(np.arange(4)[:, None, None] <= 1, solver.gains.transpose(0, 2, 1)[..., None], -np.inf))
    assert solver.sweeps < 2000 and solver.error_bound() < 1e-3
    solver.solve(0.0)
    plain = DiscreteDP(*solvers.export_mdp(scenario)).solve("policy_iteration")
    assert solver.dual_value(0.0) == pytest.approx(solvers.export_mdp(scenario).start @ plain.v, abs=1e-3)


def test_a_misspelt_sensor():
    with pytest.raises(KeyError, match="from 'sensor_0' to 'sensor_1'") as caught:
        solvers.solve_team(SMALL).policies["sensor0"]
    assert isinstance(caught.value, InputError)
