"""A plain, slow second implementation of the joint problem, and other helpers for the tests."""

import itertools
import json
import shutil
import subprocess
import sys
from functools import cache, reduce
from pathlib import Path

import gymnasium as gym
import numpy as np

from ehdd_gym import Scenario
from ehdd_gym.model.arrays import build_model

ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())
SMALL = Scenario(
    n_sensors=2,
    battery_capacity=3,
    power_budget_mw=3,
    channel_levels=2,
    harvest_units=(0, 2),
    snr_db=(2, 7),
    mean_gain=(1, 3),
    discount=0.8,
)


def random_scenario(seed, **fields):
    """Small and uneven, with twins now and then."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 4))
    harvests, twins = int(rng.integers(1, 3)), rng.integers(n, size=n)
    constraint = ("penalty", "penalty", "hard", "price")[seed % 4]
    drawn = {
        "n_sensors": n,
        "battery_capacity": int(rng.integers(1, 5 if n < 3 else 3)),
        "channel_levels": int(rng.integers(1, 4 if n < 3 else 3)),
        "quantizer": str(rng.choice(["moe", "mmae"])),
        "channel_model": str(rng.choice(["crossing", "jakes"])),
        "energy_unit_mj": float(rng.choice([0.3, 1, 2])),
        "power_budget_mw": float(rng.uniform(0.3, 4)),
        "discount": float(rng.choice([0.5, 0.9, 0.97])),
        "prior_h1": float(rng.uniform(0.2, 0.8)),
        "snr_db": rng.uniform(-5, 12, n)[twins],
        "detection_probability": rng.uniform(0.4, 0.95, n)[twins],
        "mean_gain": rng.uniform(0.5, 3, n)[twins],
        "harvest_units": rng.integers(0, 3, (n, harvests))[twins],
        "harvest_matrix": rng.dirichlet(np.ones(harvests), (n, harvests)).clip(0, 1)[twins],
        "constraint": constraint,
        "multiplier": float(rng.uniform(0, 0.15)) if seed % 2 else None,
    }
    return Scenario(**{**drawn, **fields})


def trim(units, budget):
    units = list(units)
    while sum(units) > budget:
        units[units.index(max(units))] -= 1
    return tuple(units)


class PlainMDP:
    """Explicit rows, built from one sensor's tables by the rules in docs/model.md."""

    def __init__(self, scenario):
        self.scenario, self.model = scenario, build_model(scenario)
        self.local = list(itertools.product(*map(range, scenario.sensor_shape)))
        self.states = [sum(s, ()) for s in itertools.product(self.local, repeat=scenario.n_sensors)]
        self.actions = list(itertools.product(range(scenario.battery_capacity + 1), repeat=scenario.n_sensors))
        model, choices = self.model, scenario.battery_capacity + 1
        starts = [
            [model.channel_start[k, g] * model.harvest_start[k, e] / choices for _, g, e in self.local]
            for k in model.kind
        ]
        self.start = reduce(np.kron, map(np.array, starts))
        self._local_row = cache(self._local_row)

    def most_units(self, state):
        return state[::3]

    def _local_row(self, kind, own, units, hypothesis):
        model, (battery, level, harvest) = self.model, own
        fire, row = model.fire_probability[kind, hypothesis], np.zeros(self.scenario.sensor_shape)
        for spent, chance in ((units, fire), (0, 1 - fire)):
            for g, e in np.ndindex(row.shape[1:]):
                filled = min(battery - spent + model.harvest_units[kind, e], self.scenario.battery_capacity)
                row[filled, g, e] += (
                    chance * model.channel_matrix[kind, level, g] * model.harvest_matrix[kind, harvest, e]
                )
        return row.ravel()

    def step(self, state, request):
        """The reward, the divergence, the units planned, and the next state's law."""
        scenario, model = self.scenario, self.model
        units = tuple(min(int(a), b) for a, b in zip(request, self.most_units(state), strict=True))
        units = trim(units, scenario.budget_units) if scenario.constraint == "hard" else units
        sensors = [(kind, state[3 * n : 3 * n + 3], units[n]) for n, kind in enumerate(model.kind)]
        divergence = sum(model.reward[kind, own[1], a] for kind, own, a in sensors)
        excess = (sum(units) - scenario.budget_units) * scenario.unit_mw
        penalty = model.multiplier * (excess if scenario.constraint == "price" else max(excess, 0))
        priors = enumerate((1 - scenario.prior_h1, scenario.prior_h1))
        law = sum(prior * reduce(np.kron, [self._local_row(*sensor, h) for sensor in sensors]) for h, prior in priors)
        return divergence - penalty, divergence, sum(units), law

    def affordable(self, state):
        return [a for a in self.actions if all(x <= b for x, b in zip(a, self.most_units(state), strict=True))]

    def optimum(self):
        """Every state's optimal value, by QuantEcon's policy iteration."""
        from quantecon.markov import DiscreteDP

        pairs = [(s, a) for s, state in enumerate(self.states) for a in self.affordable(state)]
        rewards, _, _, laws = zip(*(self.step(self.states[s], a) for s, a in pairs), strict=True)
        indices = [s for s, _ in pairs], [self.actions.index(a) for _, a in pairs]
        problem = DiscreteDP(np.array(rewards), np.array(laws), self.scenario.discount, *indices)
        # Among tied actions it cycles until its cap, and then stops without a word.
        values = problem.solve("pi", max_iter=15).v
        np.testing.assert_allclose(problem.bellman_operator(values), values, rtol=1e-13)
        return values

    def evaluate(self, mixture):
        """Value, divergence, violation rate and mean power; `mixture(state)` lists (probability, action)."""
        scenario, figures, matrix = self.scenario, np.zeros((len(self.states), 4)), []
        share = 1 - scenario.discount
        for s, state in enumerate(self.states):
            matrix.append(0.0)
            for chance, action in mixture(state):
                reward, divergence, units, law = self.step(state, action)
                usage = share * (units > scenario.budget_units), share * units * scenario.unit_mw
                figures[s] += chance * np.array([reward, divergence, *usage])
                matrix[s] += chance * law
        return self.start @ np.linalg.solve(np.eye(len(matrix)) - scenario.discount * np.array(matrix), figures)


MDP = PlainMDP(SMALL)


def make(**options):
    return gym.make("EHDD-v0", scenario=SMALL, **options)


def plain_value(function, mdp=MDP):
    return mdp.evaluate(lambda state: [(1, function(np.array([state]))[0])])


def agrees(result, value):
    return not result.exact and abs(result.value - value) < 2 * result.error_bound < 0.1 * abs(value)


def decisive(model):
    """An untrained network acts alike in every state, which would hide a wrong observation."""
    import torch

    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.normal_(std=0.4)
    return model


def figures_of(result):
    return [result.value, result.divergence, result.violation_rate, result.mean_power_mw]


def spend_by_level(observations):
    """Depends on every part of the state, and sometimes overspends."""
    return np.minimum(observations[:, 1::3] + observations[:, 2::3] + 1, observations[:, ::3])


def copy_project(folder):
    """The source and its settings, for a test that edits them."""
    for part in ("ehdd_gym", "solvers", "baselines", "tests"):
        shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("__pycache__", "formats"))
    shutil.copy(ROOT / "pyproject.toml", folder)


def run_python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=240, **options)
