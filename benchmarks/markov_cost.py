"""What the Markov assumption costs on the Greensboro year."""

from importlib import resources

import gymnasium as gym
import numpy as np

import baselines
from baselines.plots.harvest import chain_autocorrelation, dark_spells, trace_autocorrelation
from ehdd_gym import traces


def main() -> None:
    trace = traces.read_trace(str(resources.files("pvlib") / "data" / "723170TYA.CSV"))
    fit = traces.fit_harvest(trace)
    print("autocorrelation at 1, 12 and 24 h:")
    print("  trace", trace_autocorrelation(trace.values, 25)[[1, 12, 24]].round(2))
    print("  chain", chain_autocorrelation(fit, 25)[[1, 12, 24]].round(2))
    stay, spells = fit.harvest_matrix[0, 0], dark_spells(trace.values, fit.edges)
    print(f"dark spells over 24 h: trace {np.mean(spells > 24):.1%}, chain {stay**24:.1%}")
    harvests = {
        "chain": {},
        "replay, each sensor from its own hour": {"replay": trace, "shared_sun": False},
        "replay, one sun": {"replay": trace},
    }
    for name, options in harvests.items():
        print(f"\n{name}\n{baselines.compare(gym.make('EHDD-Solar-v0', **options), episodes=100_000)}")


if __name__ == "__main__":
    main()
