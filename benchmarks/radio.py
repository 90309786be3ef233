"""The times of the energy report and of the ROC, beside that of P_e under the same policy."""

from collections.abc import Callable
from functools import partial

from timing import best_seconds, uneven

import baselines
import solvers
from ehdd_gym import Scenario
from ehdd_gym.model import build_model
from solvers.core.policy import Policy

FIGURES = (solvers.error_probability, solvers.energy_report, solvers.roc)


def on_a_new_model(figure: Callable[..., object], policy: Policy, scenario: Scenario) -> None:
    """A model keeps the error rates and the ROCs of the slots that it has met, which makes a second call quicker."""
    build_model.cache_clear()
    figure(policy, scenario)


def report(name: str, policy: Policy, scenario: Scenario, rounds: int) -> None:
    first = [partial(on_a_new_model, figure, policy, scenario) for figure in FIGURES]
    for call, jobs in (("first", first), ("later", [partial(figure, policy, scenario) for figure in FIGURES])):
        errors_s, energy_s, roc_s = best_seconds(*jobs, rounds=rounds)
        print(
            f"{name}, {call} call: P_e {errors_s:.3f} s; energy {energy_s:.3f} s ({energy_s / errors_s:.1f}×); "
            f"ROC {roc_s:.3f} s ({roc_s / errors_s:.1f}×)",
            flush=True,
        )


if __name__ == "__main__":
    for make in (solvers.solve_optimal, baselines.myopic_policy, baselines.greedy_policy, baselines.random_policy):
        report(f"EHDD-v0, {make.__name__}", make(Scenario()), Scenario(), rounds=5)
    report("100 different sensors, lookahead", solvers.solve_lookahead(uneven(100)), uneven(100), rounds=1)
