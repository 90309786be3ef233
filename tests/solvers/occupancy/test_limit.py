"""The long run on chains with several closed classes, cycles and slow drains, against a dense Cesàro limit."""

import numpy as np
import pytest
from support import SMALL, PlainMDP, random_wider_scenario, spend_by_level

import baselines
import solvers
from ehdd_gym import InputError, Scenario
from ehdd_gym.envs.single import EHDDEnv
from ehdd_gym.errors import UnsettledError
from solvers.adapters.target import Target
from solvers.evaluation.fusion_error import measure_errors
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.value import score
from solvers.occupancy import limit, shifted, solver
from solvers.occupancy.value import value_of

ONE_SENSOR = {"n_sensors": 1, "channel_levels": 1, "harvest_units": [1], "mean_gain": 10}


def cesaro_figures(scenario, policy):
    """P_e, its two parts and the consumed power. A chain that waits half the time has the same limit."""
    mdp = PlainMDP(scenario)
    model, states = mdp.model, np.array(mdp.states)
    plans = model.applied_actions(states, policy(states))
    matrix = np.array([mdp.step(state, plan)[3] for state, plan in zip(mdp.states, plans, strict=True)])
    matrix = (matrix + np.eye(len(matrix))) / 2
    for _ in range(70):
        matrix = matrix @ matrix
        matrix[matrix < 1e-150] = 0.0  # Denormal numbers are very slow.
        matrix /= matrix.sum(axis=1, keepdims=True)
    shares = mdp.start @ matrix
    rates = np.array(model.fusion_errors._all_rates(model.fusion_errors._numbers(states[:, 1::3], plans)))
    error, slot_error, false_alarm, miss = shares @ rates
    return error, slot_error, false_alarm, miss, shares @ plans @ model.transmit_probability[model.kind]


def drawn_case(seed):
    rng = np.random.default_rng([seed, 22])
    n_sensors = 1 + seed % 3
    levels, harvests = rng.integers(1, 3, 2) if n_sensors < 3 else rng.permutation([1, rng.integers(1, 3)])
    capacity = int(rng.integers(2, [25, 6 if levels * harvests > 2 else 9, 4][n_sensors - 1]))
    chains = [
        np.eye(harvests),
        np.roll(np.eye(harvests), 1, axis=1),
        rng.dirichlet(np.ones(harvests), harvests).clip(0, 1),
    ]
    scenario = Scenario(
        n_sensors=n_sensors,
        battery_capacity=capacity,
        channel_levels=int(levels),
        doppler=float(rng.choice([0, 0.001, 0.05])),
        wake_cost_units=rng.integers(0, 3, n_sensors),
        leakage=float(rng.choice([0, 0, 0, 0.02])),
        harvest_units=rng.integers(0, 3, harvests),
        harvest_matrix=chains[rng.choice(3, p=[0.4, 0.4, 0.2])],
        shared_harvest=bool(rng.random() < 0.4),
        snr_db=float(rng.choice([3, 10])),
        constraint=str(rng.choice(["penalty", "hard"])),
        power_budget_mw=3,
    )
    low, high = np.sort(rng.integers(0, capacity + 2, (2, n_sensors)), axis=0)
    units, watches_all = rng.integers(1, capacity + 1, n_sensors), rng.random() < 0.3

    def policy(observations):
        batteries = observations[:, ::3]
        watched = batteries.min(axis=1, keepdims=True) if watches_all else batteries
        return units * ((low <= watched + observations[:, 1::3]) & (watched <= high))

    return scenario, policy


def errors_after_the_value(policy, scenario, episodes=None):
    """As in `compare`, where the long run starts from what the value's solve has left."""
    plan = EvaluationPlan(policy, Target(scenario), Scoring(episodes=episodes, errors_follow=True))
    score(plan)
    return measure_errors(plan)


def check_against_the_limit(scenario, policy, find=solvers.error_probability):
    try:
        found = find(policy, scenario, episodes=32)
    except UnsettledError:
        return False
    assert found.exact
    error, slot_error, false_alarm, miss, consumed_mw = cesaro_figures(scenario, policy)
    assert abs(found.value - error) <= found.error_bound + slot_error + 1e-12 and found.error_bound < 1e-6
    assert [found.false_alarm_rate, found.miss_rate] == pytest.approx([false_alarm, miss], abs=2e-4)
    assert found.consumed_power_mw == pytest.approx(
        consumed_mw, abs=4e-7 * scenario.n_sensors * scenario.battery_capacity
    )
    return True


@pytest.mark.parametrize(
    ("first_seed", "find"),
    [(0, solvers.error_probability), (40, solvers.error_probability), (200, errors_after_the_value)],
)
@pytest.mark.parametrize("eliminates", [True, False])
def test_no_exact_result_breaks_its_bound_and_most_are_exact(first_seed, find, eliminates, monkeypatch):
    if not eliminates:  # As for a large chain.
        monkeypatch.setattr(solver, "_MOST_ELIMINATED", 0)
        monkeypatch.setattr(limit, "_MOST_SWEEPS", 5000)
    seeds = range(first_seed, first_seed + 40) if eliminates else range(first_seed + 100, first_seed + 120)
    assert np.mean([check_against_the_limit(*drawn_case(seed), find) for seed in seeds]) >= 0.9


def test_the_values_solve_nearly_finds_the_long_run_and_gives_the_same_value():
    scenario = Scenario(n_sensors=2, battery_capacity=10, harvest_units=[0, 1], discount=0.97)
    chain = EvaluationPlan(spend_by_level, Target(scenario), Scoring()).exact_chain()
    alone, from_occupancy = value_of(chain), chain.change_in_a_slot(chain.long_run_start)
    assert value_of(chain, before_long_run=True) == alone
    assert chain.change_in_a_slot(chain.long_run_start) < 1e-5 * from_occupancy


@pytest.mark.parametrize("factor", [np.nan, np.inf, -1e6])
def test_an_estimate_of_the_long_run_that_diverges_is_not_used(factor, monkeypatch):
    monkeypatch.setattr(shifted.StationaryEstimate, "take_step", lambda self, *_: self.x.fill(factor))
    found, expected = (find(spend_by_level, SMALL) for find in (errors_after_the_value, solvers.error_probability))
    assert found.exact and abs(found.value - expected.value) <= found.error_bound + expected.error_bound


def test_batteries_that_split_into_closed_classes():
    scenario = Scenario(**ONE_SENSOR, battery_capacity=10, wake_cost_units=1, snr_db=10)
    found = solvers.error_probability(lambda o: (o[:, ::3] < 3) * 1, scenario)
    assert found.exact and found.value == pytest.approx(0.440, abs=1e-3)
    assert check_against_the_limit(scenario, lambda o: (o[:, ::3] < 3) * 1)


@pytest.mark.parametrize("capacity", [12, 20, 200])
def test_a_slow_drain_into_sleep(capacity):
    def spends_all_until_full(observations):
        return capacity * (observations[:, ::3] < capacity)

    found = solvers.error_probability(spends_all_until_full, {**ONE_SENSOR, "battery_capacity": capacity})
    assert found.exact and abs(found.value - 0.5) <= found.error_bound < 1e-6 and found.consumed_power_mw < 1e-6


def test_our_own_optimum_under_a_sun_that_never_changes():
    fields = {"n_sensors": 1, "battery_capacity": 40, "channel_levels": 2, "wake_cost_units": 2, "mean_gain": 0.3}
    lit = Scenario(**fields, doppler=0.001, power_budget_mw=1, harvest_units=[2])
    either = lit.replace(harvest_units=[0, 2], shared_harvest=True, harvest_persistence=1)
    in_light, found = (baselines.compare(scenario)["optimal"] for scenario in (lit, either))
    assert found.error_probability_exact
    assert found.error_probability == pytest.approx((0.5 + in_light.error_probability) / 2, abs=2e-6)


def test_what_cannot_be_proven_is_not_exact():
    # Each of two frozen channels drains into its own sleep, over far more slots than rounding can follow.
    scenario = {**ONE_SENSOR, "battery_capacity": 60, "channel_levels": 2, "doppler": 0}

    def policy(observations):
        return 60 * (observations[:, ::3] < 60)

    table = baselines.compare(scenario, {"sleepy": policy})
    assert table["sleepy"].error_probability is None and "sleepy: P_e is left out" in str(table)
    with pytest.raises(InputError, match="still drifting"):
        solvers.evaluate(policy, {**scenario, "criterion": "average"})
    with pytest.raises(InputError, match="too slowly"):
        solvers.error_probability(policy, scenario, method="exact")


@pytest.mark.filterwarnings("ignore::ehdd_gym.ChangedProblemWarning")
@pytest.mark.parametrize("is_played", [False, True])
def test_a_simulated_error_rate_is_refused_if_it_still_drifts(is_played):
    def notes(**fields):
        scenario = Scenario(**ONE_SENSOR | fields, battery_capacity=20)
        env = type("Own", (EHDDEnv,), {})(scenario) if is_played else scenario
        return solvers.error_probability(lambda o: (o[:, ::3] < 0) * 1, env, method="simulate", episodes=100).note

    with pytest.raises(InputError, match="still drifting"):
        notes(harvest_units=[0], leakage=1e-3 if is_played else 1e-4)
    assert "is simulated" in notes()


@pytest.mark.parametrize("seed", range(10))
def test_the_backward_step_is_the_transpose_of_the_forward_one(seed):
    scenario, generator = random_wider_scenario(seed), np.random.default_rng(seed)
    for policy in (spend_by_level, baselines.random_policy(scenario)):
        plan = EvaluationPlan(policy, Target(scenario), Scoring())
        chain = plan.run("value", "exact", lambda chain: chain, None, None)
        masses, values, moved, expected = generator.random((4, *chain.shape))
        chain.step(masses, moved)
        chain.expect(values, expected)
        assert np.vdot(moved, values) == pytest.approx(np.vdot(masses, expected), rel=1e-12)


def test_a_random_policy_with_frozen_levels():
    scenario = SMALL.replace(harvest_persistence=1, wake_cost_units=1)
    exact, simulated = (
        solvers.error_probability(baselines.random_policy(scenario), scenario, method=way)
        for way in ("exact", "simulate")
    )
    assert abs(exact.value - simulated.value) < 2 * simulated.error_bound


@pytest.mark.parametrize("env_id", ["EHDD-v0", "EHDD-Pair-v0", "EHDD-Solar-v0", "EHDD-Detect-v0"])
@pytest.mark.usefixtures("quick_planner")
def test_every_row_on_these_ids_has_an_exact_error_rate(env_id):
    assert all(row.error_probability_exact for row in baselines.compare(env_id))
