"""The figures in docs/paper.md's verdicts that `ehdd figures` does not draw."""

from functools import partial
from typing import Any

import numpy as np
from timing import best_seconds, uneven

import solvers
from baselines.plots.paper import CHARTS
from ehdd_gym import Scenario
from ehdd_gym.model import build_model
from ehdd_gym.registry import make_scenario

FAR_QUIETER = {"noise_power_mw": 1e-4}


def show_errors(title: str, base: dict[str, Any], changes: list[dict[str, Any]], solve: Any = None) -> None:
    """The mixed sub-optimal policy's P_e, unless another solver is given."""
    print(title)
    for change in changes:
        scenario = Scenario(**base | change)
        found = solvers.error_probability((solve or partial(solvers.solve_suboptimal, mix=True))(scenario), scenario)
        print(f"  {change}: {found.value:.4f} ± {found.error_bound:.4f}, {found.mean_power_mw:.2f} mW", flush=True)


def figure_5() -> None:
    for reading, snr_db in (("20 log10", 3), ("10 log10", 6)):
        scenario = make_scenario("EHDD-Pair-v0", snr_db=snr_db)
        model, state = build_model(scenario), [6, 2, 1] * 2
        policies = solvers.solve_optimal(scenario), solvers.solve_suboptimal(scenario, mix=True)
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
    show_errors("Fig. 10's floor", {**CHARTS[10].fields, "n_sensors": 60, "doppler": 0.01}, changes)
    show_errors("Fig. 14's floor", {**CHARTS[14].fields, "n_sensors": 30}, changes)


def other_readings() -> None:
    rates = [{"detection_probability": rate} for rate in (0.3, 0.5, 0.6, 0.7, 0.75, 0.8, 0.9)]
    dopplers = [{"doppler": doppler} for doppler in (0.001, 0.01, 0.05, 0.1, 0.15)]
    for snr_db in (3, 6):
        base = {**CHARTS[10].fields, "n_sensors": 10, "snr_db": snr_db, "doppler": 0.01}
        show_errors(f"Fig. 10 at N = 10 and {snr_db} dB", base, rates + dopplers)
    show_errors("Fig. 10 at N = 2", {**CHARTS[10].fields, "n_sensors": 2}, dopplers)
    sources = [{}, *({"source_snr_db": source} for source in (70, 74.5, 84))]
    show_errors("Fig. 14 at N = 6", {**CHARTS[14].fields, "n_sensors": 6}, sources)
    for quantizer in ("moe", "mmae"):
        base = {**CHARTS[11].fields, "n_sensors": 5, "quantizer": quantizer}
        changes = [{"channel_levels": levels, "snr_db": snr_db} for levels in (2, 4) for snr_db in (9, 15)]
        show_errors(f"Fig. 11 under {quantizer}", base, changes)
    base = {**CHARTS[11].fields, "n_sensors": 5, "snr_db": 15}
    rewards = [{"divergence": name} for name in ("gaussian", "mixture")]
    show_errors("Fig. 11 at 15 dB by reward, lookahead", base, rewards, solvers.solve_lookahead)


def complexity() -> None:
    def show_times(title: str, solve: Any, scenarios: dict[Any, Scenario]) -> None:
        times = best_seconds(*(partial(solve, own, progress=False) for own in scenarios.values()), rounds=1)
        print(title, ", ".join(f"{key}: {seconds:.4f} s" for key, seconds in zip(scenarios, times, strict=True)))

    # Five outer steps of each algorithm, with sensors that all differ.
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
    complexity()
