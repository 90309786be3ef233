from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from support import random_wider_scenario

import baselines
import solvers
from baselines.agents.model_based.briefing import Briefing
from baselines.agents.model_based.learner import Settings, learn_from
from baselines.agents.recipes import find_recipe
from ehdd_gym import InputError, Scenario, TooLargeError, traces
from ehdd_gym.dynamics import StepCount
from ehdd_gym.model import build_model
from ehdd_gym.progress import Progress

SITE = Scenario(
    n_sensors=2,
    battery_capacity=8,
    power_budget_mw=3,
    channel_levels=2,
    shared_harvest=True,
    harvest_matrix=np.roll(np.eye(6), 1, axis=1),
    harvest_units=[[0, 0, 0, 1, 3, 0], [2, 0, 0, 0, 0, 2]],
    wake_cost_units=[2, 0],
    leakage=[0, 0.05],
    snr_db=[12, 8],
    prior_h1=0.3,
    discount=0.95,
)


def score_of(scenario, **options):
    return baselines.train(scenario, "model-based", evaluations=1, **options).curve[-1]


def test_it_is_told_no_probability_harvest_cost_or_reward():
    told = {"n_sensors", "battery_capacity", "power_budget_mw", "channel_levels", "shared_harvest", "discount"}
    other = Scenario(
        **{name: getattr(SITE, name) for name in told},
        harvest_units=range(6),
        reward_table=np.ones((2, 9)),
        channel_model="independent",
        feedback_delay=0,
        detection_probability=0.5,
    )
    assert Briefing.of(other) == Briefing.of(SITE)
    assert Briefing.of(SITE.replace(multiplier=0.1)) == Briefing.of(SITE.replace(multiplier=2))
    # With the briefing of the other scenario, and an env that has nothing but these two methods, it learns this one.
    env, settings = gym.make("EHDD-v0", scenario=SITE), Settings(**find_recipe("model-based").settings)
    closed = SimpleNamespace(reset=env.reset, step=env.step)
    with StepCount() as count:
        (policy,) = learn_from([closed], Briefing.of(other), settings, [3000], 0, Progress("", shown=False))
    assert count.steps == 3000 and baselines.score(policy, SITE).score > 0.99


@pytest.mark.parametrize("constraint", ["penalty", "hard"])
def test_its_estimates_are_the_sites_own(constraint):
    site = SITE.replace(constraint=constraint)
    truth, estimate = build_model(site), baselines.train(site, "model-based", evaluations=1).model.physics
    assert estimate.scenario.wake_cost_units == (2, 0)
    assert (estimate.harvest_units == truth.harvest_units).all()
    assert (estimate.harvest_chains == truth.harvest_chains).all()
    assert estimate.scenario.leakage == pytest.approx((0, 0.05), abs=0.01)
    np.testing.assert_allclose(estimate.channel_matrix, truth.channel_matrix, atol=0.02)
    np.testing.assert_allclose(estimate.transmit_probability, truth.transmit_probability, atol=0.02)
    np.testing.assert_allclose(estimate.reward[..., :3], (truth.reward - truth.reward[..., :1])[..., :3], atol=1e-3)


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 6, 7, 10, 12, 13, 14, 19])
def test_it_nears_the_optimum_across_the_fields(seed):
    fields = {"objective": "detection", "reward_table": None} if seed % 3 == 0 else {}
    fields |= {"constraint": "mean", "multiplier": None} if seed % 5 == 0 else {}
    last = score_of(random_wider_scenario(seed, criterion="average" if seed % 7 < 2 else "discounted", **fields))
    assert last["score"] > 0.95 and last["kept_limit"] is not False


@pytest.mark.parametrize("objective", ["divergence", "detection"])
def test_it_learns_from_sampled_rewards_and_keeps_a_limit(objective, tmp_path):
    scenario = SITE.replace(objective=objective, constraint="mean", power_budget_mw=1, mean_gain=10, prior_h1=0.5)
    baselines.train(scenario, "model-based", reward="sampled", evaluations=1).save(tmp_path)
    row = baselines.score(baselines.load_run(tmp_path), scenario)
    assert row.exact and row.kept_limit and row.score > 0.85


@pytest.mark.parametrize("slow", [{"doppler": 1e-4}, {"doppler": 0, "channel_thresholds": [0, 0.3, 2.2]}])
def test_it_meets_a_limit_where_the_levels_hardly_move(slow):
    last = score_of(Scenario(n_sensors=2, constraint="mean", power_budget_mw=2, **slow))
    assert 1.5 < last["mean_power_mw"] <= 2


def test_sensors_that_are_alike_but_were_estimated_apart_are_scored_as_they_act():
    scenario = Scenario(n_sensors=2, constraint="mean", power_budget_mw=2)
    run = baselines.train(scenario, "model-based", steps=300, evaluations=1)
    exact, simulated = (solvers.evaluate(run, scenario, method=method) for method in ("exact", "simulate"))
    assert abs(exact.value - simulated.value) < 2 * simulated.error_bound and exact.value == run.curve[-1]["value"]


def test_with_a_summed_reward_it_works_at_ten_sensors():
    assert score_of("EHDD-Large-v0", steps=2000)["score"] > 0.97


def test_it_learns_from_a_replayed_trace_and_not_from_the_chain():
    hours, times = np.arange(24 * 40), pd.date_range("2020-06-01 06:00", periods=24 * 40, freq="h")
    sunlight = np.maximum(np.sin(hours * np.pi / 12), 0) * np.random.default_rng(0).uniform(0.5, 1, len(hours))
    site = traces.fit_harvest(pd.Series(sunlight, times), mean_units=1.5, clock=True).scenario(
        n_sensors=1, battery_capacity=12, discount=0.95
    )
    env = gym.make("EHDD-v0", scenario=site, replay=pd.Series(0.5 * sunlight, times))
    run = baselines.train(env, "model-based", steps=2000, evaluations=1)
    assert run.model.physics.mean_harvest_units == pytest.approx([0.75], rel=0.1)
    assert run.curve[-1]["score"] > 0.97 and not run.curve[-1]["exact"]
    with pytest.raises(InputError, match="only model-based"):
        baselines.train(env, "q-learning")


@pytest.mark.parametrize("fields", [{"n_sensors": 1000}, {"n_sensors": 6, "objective": "detection"}])
def test_what_it_cannot_plan_for_is_refused_before_any_step(fields):
    with StepCount() as count, pytest.raises(TooLargeError, match="model-based"):
        baselines.train(fields, "model-based")
    assert count.steps == 0


def test_a_report_ranks_it_apart():
    report = baselines.score_suite({"mine": "model-based", "table": "q-learning"}, 1024, 1, ids=SITE)
    assert [row["told_structure"] for row in report.summary] == [True, False, False]
    assert "mine †" in str(report) and "table †" not in str(report) and "told the structure" in str(report)
    assert [name.get_text() for name in report.plot().figure.axes[0].get_yticklabels()] == ["mine †", "table"]
