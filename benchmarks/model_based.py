"""The model-based recipe after 10,000 steps, on 30 random scenarios. Half have a sun that goes round a day."""

import itertools
from collections.abc import Iterator

import numpy as np
from random_scenarios import draw_scenario

import baselines
from ehdd_gym import Scenario

FIRST_SEED, COUNT = 1000, 30


def scenarios() -> Iterator[Scenario]:
    for seed in itertools.count(FIRST_SEED):
        scenario, rng = draw_scenario(seed), np.random.default_rng(seed)
        if rng.random() < 0.25:
            scenario = scenario.replace(criterion="average")
        if rng.random() < 0.2:
            scenario = scenario.replace(
                constraint="mean", multiplier=None, power_budget_mw=scenario.power_budget_mw / 2
            )
        if seed % 2:
            day = int(rng.choice([6, 12, 24]))
            units = rng.integers(1, 4, (scenario.n_sensors, 1)) * (np.arange(day) < rng.integers(1, day // 2))
            clock = np.roll(np.eye(day), 1, axis=1)
            scenario = scenario.replace(shared_harvest=True, harvest_matrix=clock, harvest_units=units)
        yield scenario


def main() -> None:
    scores: list[float] = []
    for scenario in scenarios():
        last = baselines.train(scenario, "model-based", seed=1, evaluations=1, progress=False).curve[-1]
        if last["score"] is not None:  # Otherwise no policy beats random.
            scores.append(last["score"] * (last["kept_limit"] is not False))
            print(f"{scores[-1]:.4f} in {last['seconds']:.1f} s: {scenario}", flush=True)
        if len(scores) == COUNT:
            break
    print(f"median {np.median(scores):.4f}, least {min(scores):.4f}, {sum(own >= 0.9 for own in scores)} reach 0.9")


if __name__ == "__main__":
    main()
