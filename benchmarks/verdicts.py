"""The figures in docs/paper.md's verdicts that `ehdd figures` does not draw."""

import math
import warnings
from functools import partial
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np
from timing import best_seconds, uneven

import solvers
from baselines.plots.paper import CHARTS
from ehdd_gym import Scenario
from ehdd_gym.model import build_model
from ehdd_gym.registry import make_scenario

FAR_QUIETER = {"noise_power_mw": 1e-4}
EPISODES = 3000
solve_mixed = partial(solvers.solve_suboptimal, mix=True)


def show_errors(title: str, base: dict[str, Any], changes: list[dict[str, Any]], solve: Any = solve_mixed) -> None:
    print(title)
    for change in changes:
        scenario = Scenario.from_changes(base, change)
        found = solvers.error_probability(solve(scenario), scenario, episodes=EPISODES)
        print(f"  {change}: {found.value:.4f} ± {found.error_bound:.4f}, {found.mean_power_mw:.2f} mW", flush=True)


def figure_5() -> None:
    for reading, snr_db in (("20 log10", 3), ("10 log10", 6)):
        scenario = make_scenario("EHDD-Pair-v0", snr_db=snr_db)
        model, state = build_model(scenario), [6, 2, 1] * 2
        policies = solvers.solve_optimal(scenario), solve_mixed(scenario)
        chosen = [policy.predict(state)[0].tolist() for policy in policies]
        for units in (*chosen, [3, 4], [2, 6]):
            divergence = (model.reward[model.kind, 2, units] / model.transmit_probability[model.kind]).sum()
            print(f"Fig. 5, {reading}: {np.multiply(units, scenario.unit_mw)} mW gives J = {divergence:.2f}")


def floors() -> None:
    more_harvest = {"harvest_units": [0, 4, 8, 12], "battery_capacity": 10}
    changes = [{}, {"noise_power_mw": 0.5}, FAR_QUIETER, more_harvest | {"power_budget_mw": 36}]
    show_errors("Fig. 8's floor, optimal", {"power_budget_mw": 18}, changes, solvers.solve_optimal)
    changes = [{}, {"noise_power_mw": 0.5}, FAR_QUIETER, {"power_budget_mw": 30}]
    show_errors("Fig. 9's floor", {**CHARTS[9].fields, "battery_capacity": 20}, changes)
    show_errors("Fig. 10's floor", {**CHARTS[10].fields, "n_sensors": 60}, changes)
    show_errors("Fig. 14's floor", {**CHARTS[14].fields, "n_sensors": 30}, changes)


def show_effect(title: str, base: dict[str, Any], field: str, pair: tuple[float, float], **readings: tuple) -> None:
    """How P_e moves when a field goes from the first value to the second, under each reading of the paper."""
    print(title)
    for values in product(*readings.values()):
        reading = dict(zip(readings, values, strict=True))
        scenarios = [Scenario.from_changes(base | reading, {field: value}) for value in pair]
        before, after = (solvers.error_probability(solve_mixed(own), own, episodes=EPISODES) for own in scenarios)
        error = math.hypot(before.error_bound, after.error_bound)
        print(f"  {reading}: {before.value:.4f}, {after.value - before.value:+.4f} ± {error:.4f}", flush=True)


def other_readings() -> None:
    # Read as 10 log10, the paper's SNR is twice as many of our decibels.
    quantizers, models = ("moe", "mmae"), ("crossing", "jakes")
    show_effect(
        "Fig. 10, faster fading",
        CHARTS[10].fields,
        "doppler",
        (0.01, 0.1),
        n_sensors=(2, 10),
        snr_db=(3, 6),
        quantizer=quantizers,
        channel_model=models,
    )
    for pair in (0.1, 0.5), (0.5, 0.9):
        readings = {"n_sensors": (2, 6), "battery_capacity": (2, 10), "snr_db": (5, 10), "quantizer": quantizers}
        show_effect(
            f"Fig. 14, ρ from {pair[0]} to {pair[1]}", CHARTS[14].fields, "harvest_persistence", pair, **readings
        )
    rates = [{"detection_probability": rate} for rate in (0.5, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95)]
    for snr_db in (3, 6):
        show_errors(
            f"Fig. 10 at N = 10 and {snr_db} dB", {**CHARTS[10].fields, "n_sensors": 10, "snr_db": snr_db}, rates
        )
    sources = [{}, *({"source_snr_db": source} for source in (70, 74.5, 84))]
    show_errors("Fig. 14 at N = 6", {**CHARTS[14].fields, "n_sensors": 6}, sources)
    base = {**CHARTS[11].fields, "n_sensors": 5}
    show_effect("Fig. 11, from 9 to 15 dB", base, "snr_db", (9, 15), channel_levels=(2, 4), quantizer=quantizers)
    show_effect("Fig. 11, more levels", base, "channel_levels", (2, 4), snr_db=(3, 15), quantizer=quantizers)
    rewards = [{"divergence": name} for name in ("gaussian", "mixture")]
    show_errors("Fig. 11 at 15 dB by reward, lookahead", base | {"snr_db": 15}, rewards, solvers.solve_lookahead)


def other_starts() -> None:
    """The paper names no start. Over a short life, a start in rich sun or in a deep fade can turn an effect round."""

    def lifetime_error(scenario: Scenario, start: list[int]) -> str:
        envs = gym.make_vec("EHDD-v0", num_envs=100_000, scenario=scenario, fusion=True)
        policy, errors = solve_mixed(scenario).drawing_from(np.random.default_rng(0)), np.zeros(envs.num_envs)
        observations, _ = envs.reset(seed=0, options={"state": start * scenario.n_sensors})
        for slot in range(80):
            observations, *_, info = envs.step(policy.predict(observations)[0])
            errors += (1 - scenario.discount) * scenario.discount**slot * (info["decision"] != info["hypothesis"])
        return f"{errors.mean():.4f} ± {1.96 * errors.std() / math.sqrt(len(errors)):.4f}"

    for doppler in (0.01, 0.1):
        scenario = Scenario(**CHARTS[10].fields, n_sensors=10, doppler=doppler)
        print(f"Fig. 10 from the worst channel level, doppler {doppler}:", lifetime_error(scenario, [10, 0, 1]))
    for rho in (0.5, 0.9):
        scenario = Scenario(**CHARTS[14].fields, n_sensors=2, harvest_persistence=rho).replace(battery_capacity=2)
        print(f"Fig. 14 from the best harvest level, ρ = {rho}:", lifetime_error(scenario, [2, 1, 3]))


def gambling() -> None:
    for snr_db in (9, 15):
        policy = solve_mixed(Scenario(**CHARTS[11].fields, n_sensors=5, snr_db=snr_db)).drawing_from(
            np.random.default_rng(0)
        )
        plans = [policy.predict([[10, level, 1] * 5] * 1000)[0].mean() for level in range(4)]
        print(f"Fig. 11 at {snr_db} dB, a full sensor's mean units by channel level:", np.round(plans, 1))


def complexity() -> None:
    def show_times(title: str, solve: Any, scenarios: dict[Any, Scenario]) -> None:
        times = best_seconds(*(partial(solve, own, progress=False) for own in scenarios.values()), rounds=1)
        print(title, ", ".join(f"{key}: {seconds:.4f} s" for key, seconds in zip(scenarios, times, strict=True)))

    # Each run is cut off after five outer steps. Algorithm 2 gets sensors that all differ.
    warnings.simplefilter("ignore", solvers.NotConvergedWarning)
    first, second = (
        partial(own, method="subgradient", max_steps=5) for own in (solvers.solve_optimal, solvers.solve_suboptimal)
    )
    show_times("Algorithm 1 by N", first, {n: Scenario(n_sensors=n, power_budget_mw=n) for n in (1, 2, 3)})
    show_times("Algorithm 1 by K, at N = 2", first, {k: Scenario(n_sensors=2, battery_capacity=k) for k in (7, 15)})
    show_times("Algorithm 2 by N", second, {n: uneven(n) for n in (30, 300)})
    show_times("Algorithm 2 by K", second, {k: uneven(10).replace(battery_capacity=k) for k in (49, 199)})


if __name__ == "__main__":
    figure_5()
    floors()
    other_readings()
    other_starts()
    gambling()
    complexity()
