"""How well a fitted chain stands in for the Greensboro year, without a clock and with one."""

from importlib import resources

import gymnasium as gym
import numpy as np

import baselines
import solvers
from baselines.plots.harvest import chain_autocorrelation, trace_autocorrelation
from ehdd_gym import traces

NETWORK = {"n_sensors": 2, "battery_capacity": 15, "discount": 0.97, "mean_gain": 4}
MEAN_UNITS, EPISODES = 1.5, 40_000


def every_other_week(year: traces.Trace, first: int) -> traces.Trace:
    weeks = (np.arange(len(year.values)) + 1) // (7 * 24)  # The year begins at 01:00.
    return traces.Trace(np.where(weeks % 2 == first, year.values, np.nan), year.step_s, start_s=year.start_s)


def report(fitted_on: traces.Trace, replayed_on: traces.Trace) -> None:
    leads = []
    for clock in (False, True):
        fit = traces.fit_harvest(fitted_on, mean_units=MEAN_UNITS, clock=clock)
        scenario = fit.scenario(None, **NETWORK)
        best, env = solvers.solve_optimal(scenario), gym.make("EHDD-v0", scenario=scenario, replay=replayed_on)
        replayed, random = (
            solvers.evaluate(own, env, episodes=EPISODES) for own in (best, baselines.random_policy(env))
        )
        lead, lead_error = replayed.minus(random)
        leads.append(lead)
        print(
            f"  clock={clock}: predicted {best.value:.2f}, replayed {replayed.value:.2f} ± {replayed.error_bound:.2f}, "
            f"lead {lead:.2f} ± {lead_error:.2f}, off by {(best.value - replayed.value) / lead:+.1%} of the lead, "
            f"autocorrelation {chain_autocorrelation(fit, 25)[[1, 12, 24]].round(2)}"
        )
    print(f"  the clock's lead is {leads[1] / leads[0] - 1:.1%} larger")


if __name__ == "__main__":
    greensboro = traces.read_trace(str(resources.files("pvlib") / "data" / "723170TYA.CSV"))
    print(
        "The year, with an autocorrelation at 1, 12 and 24 h of",
        trace_autocorrelation(greensboro.values, 25)[[1, 12, 24]],
    )
    report(greensboro, greensboro)
    print("Fitted on alternate weeks, and replayed on the others")
    report(every_other_week(greensboro, 0), every_other_week(greensboro, 1))
