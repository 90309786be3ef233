"""A plain, slow second implementation of the joint problem, and other helpers for the tests."""

import itertools
import json
import shutil
import subprocess
import sys
import warnings
from functools import cache, partial, reduce
from math import comb
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

from ehdd_gym import Scenario
from ehdd_gym.field_use import unused_fields
from ehdd_gym.model.arrays import build_model

ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())
WIDER = json.loads((ROOT / "tests" / "reference-wider.json").read_text())
WIDER = {name: case for name, case in WIDER.items() if name != "about"}
PUBLIC_PACKAGES = ["ehdd_gym", "ehdd_gym.wrappers", "ehdd_gym.traces", "solvers", "baselines", "baselines.plots"]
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
WIDE = SMALL.replace(
    wake_cost_units=[1, 2],
    leakage=0.1,
    shared_harvest=True,
    harvest_units=[[0, 4], [0, 2]],
    channel_matrix=[[0.7, 0.3], [0.1, 0.9]],
    reward_table=[[-1, -1.2, 0.5, 0.6], [0, 1, 1.5, 1.4]],
)
RADIO = {"feedback_delay": 0, "channel_model": "independent", "airtime_s": 0.5}
# With `worked_policy`, it has reference values for the energy report and the ROC.
WORKED = Scenario(
    n_sensors=2,
    battery_capacity=4,
    channel_levels=2,
    harvest_units=[0, 2],
    power_budget_mw=4,
    wake_cost_units=1,
    leakage=0.05,
    snr_db=10,
    mean_gain=10,
)


def worked_policy(observations):
    return np.minimum(np.maximum(observations[:, ::3] - 1, 0), 1 + observations[:, 1::3])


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
    return Scenario(**in_use({**drawn, **fields}))


def in_use(fields):
    """Without those that the others would override, which a scenario refuses."""
    return {name: value for name, value in fields.items() if name not in unused_fields(fields)}


def random_wider_scenario(seed, **fields):
    """The same, with a random choice of the battery's losses, one sun, and the user's own tables."""
    base, rng = random_scenario(seed), np.random.default_rng([seed, 1])
    n, (batteries, levels, _) = base.n_sensors, base.sensor_shape
    # Half the time the sensors differ in the fields below alone.
    alike = ("snr_db", "detection_probability", "mean_gain", "harvest_matrix")
    drawn = {name: getattr(base, name)[0] for name in alike} if rng.random() < 0.5 else {}

    def chain(size):
        is_periodic = rng.random() < 0.4
        return np.roll(np.eye(size), 1, axis=1) if is_periodic else rng.dirichlet(np.ones(size), size).clip(0, 1)

    def some(values):
        return np.array(values)[rng.integers(n, size=n)]

    suns = int(rng.integers(2, 5))
    sun = {"shared_harvest": True, "harvest_matrix": chain(suns), "harvest_units": some(rng.integers(0, 4, (n, suns)))}
    for choice in (
        {"wake_cost_units": some(rng.integers(0, 3, n))},
        {"leakage": some(rng.choice([0, 0.05, 0.4, 1], n, p=[0.2, 0.4, 0.3, 0.1]))},
        {"channel_matrix": some([chain(levels) for _ in range(n)])},
        {"reward_table": some(rng.normal(0.3, 1, (n, levels, batteries)).cumsum(axis=2))},
        sun,
    ):
        drawn |= choice if rng.random() < 0.6 else {}
    return base.replace(**drawn | fields)


def random_radio_scenario(seed, **fields):
    """The same again, in which the seed goes through the radio's fields: each delay with each model of fading."""
    base, rng = random_wider_scenario(seed, reward_table=None), np.random.default_rng([seed, 38])
    airtime_s = float(rng.choice([0.002, 0.5]))
    drawn = {"feedback_delay": seed // 4 % 2, "slot_s": 3, "airtime_s": airtime_s}
    drawn |= {"energy_unit_mj": base.energy_unit_mj * airtime_s}
    if seed // 8 % 2:
        drawn |= {"channel_model": "independent", "channel_matrix": None}
    return base.replace(**drawn | fields)


def own_value(scenario, name, sensor):
    value = getattr(scenario, name)
    return value[sensor] if np.ndim(value) in (1, 3) else value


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
        self._exists = np.array([not scenario.shared_harvest or len(set(state[2::3])) == 1 for state in self.states])
        self.states = list(itertools.compress(self.states, self._exists))
        model, choices = self.model, scenario.battery_capacity + 1
        starts = [
            [model.channel_start[k, g] * self._harvest_chance(n, model.harvest_start[k, e]) for _, g, e in self.local]
            for n, k in enumerate(model.kind)
        ]
        self.start = reduce(np.kron, np.array(starts) / choices)[self._exists]
        self._local_row, self._own = cache(self._local_row), cache(partial(own_value, scenario))

    def _harvest_chance(self, sensor, chance):
        """Under one sun only the first sensor draws, and the states in which the others differ are dropped."""
        return 1.0 if self.scenario.shared_harvest and sensor else chance

    def most_units(self, state):
        return [max(b - self._own("wake_cost_units", n), 0) for n, b in enumerate(state[::3])]

    def arriving(self, harvest_units):
        return harvest_units

    def _local_row(self, sensor, own, units, hypothesis):
        scenario, model, kind, (battery, level, harvest) = self.scenario, self.model, self.model.kind[sensor], own
        fire, row = model.fire_probability[kind, hypothesis], np.zeros(scenario.sensor_shape)
        awake = battery - self._own("wake_cost_units", sensor) if units else battery
        leak, channel = self._own("leakage", sensor), self._own("channel_matrix", sensor)
        channel, harvests = np.array(channel or model.channel_matrix[kind]), model.harvest_matrix[kind, harvest]
        for left, chance in ((awake - units, fire), (awake, 1 - fire)):
            for kept, g, e in np.ndindex(left + 1, *row.shape[1:]):
                keeps = comb(left, kept) * (1 - leak) ** kept * leak ** (left - kept)
                moves = channel[level, g] * self._harvest_chance(sensor, harvests[e])
                filled = min(kept + self.arriving(model.harvest_units[kind, e]), scenario.battery_capacity)
                row[filled, g, e] += chance * keeps * moves
        return row.ravel()

    def reward(self, levels, units):
        """Before the penalty."""
        tables = (self._own("reward_table", n) for n in range(len(units)))
        return sum(
            (table or self.model.reward[kind])[level][a]
            for table, kind, level, a in zip(tables, self.model.kind, levels, units, strict=True)
        )

    def step(self, state, request):
        """The reward, the divergence, the units planned, and the next state's distribution."""
        scenario, model = self.scenario, self.model
        units = tuple(min(int(a), b) for a, b in zip(request, self.most_units(state), strict=True))
        units = trim(units, scenario.budget_units) if scenario.constraint == "hard" else units
        sensors = [(n, state[3 * n : 3 * n + 3], a) for n, a in enumerate(units)]
        divergence = self.reward(state[1::3], units)
        excess = (sum(units) - scenario.budget_units) * scenario.unit_mw
        penalty = model.multiplier * (excess if scenario.constraint == "price" else max(excess, 0))
        priors = enumerate((1 - scenario.prior_h1, scenario.prior_h1))
        distribution = sum(
            prior * reduce(np.multiply.outer, [self._local_row(*sensor, h) for sensor in sensors]).ravel()
            for h, prior in priors
        )
        return divergence - penalty, divergence, sum(units), distribution[self._exists]

    def affordable(self, state):
        return list(itertools.product(*(range(most + 1) for most in self.most_units(state))))

    def optimum(self):
        """Every state's optimal value, by QuantEcon's policy iteration."""
        from quantecon.markov import DiscreteDP

        pairs = [(s, a) for s, state in enumerate(self.states) for a in self.affordable(state)]
        rewards, _, _, distributions = zip(*(self.step(self.states[s], a) for s, a in pairs), strict=True)
        indices = [s for s, _ in pairs], [self.actions.index(a) for _, a in pairs]
        problem = DiscreteDP(np.array(rewards), np.array(distributions), self.scenario.discount, *indices)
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
                reward, divergence, units, distribution = self.step(state, action)
                usage = share * (units > scenario.budget_units), share * units * scenario.unit_mw
                figures[s] += chance * np.array([reward, divergence, *usage])
                matrix[s] += chance * distribution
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


def run_checkers(env_id):
    """Gymnasium's and Stable-Baselines3's, with any warning as an error."""
    from stable_baselines3.common import env_checker

    with warnings.catch_warnings(action="error"):
        check_env(gym.make(env_id).unwrapped)
        env_checker.check_env(gym.make(env_id), skip_render_check=False)


def check_spec(env_id):
    spec = gym.make(env_id).spec
    assert json.loads(spec.to_json())["entry_point"].startswith("ehdd_gym.")
    assert spec.reward_threshold is None
    assert gym.make(EnvSpec.from_json(spec.to_json())).unwrapped.scenario == gym.make(env_id).unwrapped.scenario


def copy_project(folder):
    """The source and its settings, for a test that edits them. The compiled loops come too, as a developer has them."""
    for part in ("ehdd_gym", "solvers", "baselines", "tests"):
        # Another worker may be writing a file of the cache, under a temporary name.
        shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("*.pyc*", "*.tmp*", "formats"))
    shutil.copy(ROOT / "pyproject.toml", folder)


def run_python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=240, **options)
