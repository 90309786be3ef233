"""The compiled step against the plain one, in NumPy and in JAX, on the same draws."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri
from support import random_radio_scenario, random_wider_scenario

from ehdd_gym.dynamics import Networks, stream_keys, streams
from ehdd_gym.dynamics.plain_step import Draws, first_state, plain_step
from ehdd_gym.dynamics.step_tables import tables_of


def own_draws(networks, draw):
    return streams.sensor_uniforms(networks.streams, networks.model.scenario.n_sensors, draw)


def draws_of(networks):
    """Each is [network, …]."""
    sensors = range(networks.model.scenario.n_sensors)
    with np.errstate(over="ignore"):
        return Draws(
            event=np.array([streams.uniform(counter, streams.EVENT_DRAW) for counter in networks.streams]),
            fire=own_draws(networks, streams.FIRE_DRAW),
            loss=np.array([[streams.loss_uniform(counter, n) for n in sensors] for counter in networks.streams]),
            channel=own_draws(networks, streams.CHANNEL_DRAW),
            harvest=own_draws(networks, streams.HARVEST_DRAW),
            gain=own_draws(networks, streams.GAIN_DRAW),
            noise=ndtri(own_draws(networks, streams.NOISE_DRAW)),
        )


def case_of(seed):
    """The seed goes through the constraints, the delays and each form of reward."""
    form, fields = seed % 5, {"constraint": "mean", "multiplier": None} if seed % 7 == 0 else {}
    if form == 0:
        return random_wider_scenario(seed, **fields), "expected"
    scenario = random_radio_scenario(seed, objective="detection" if form in (1, 2) else "divergence", **fields)
    if form == 4:
        batteries, levels, _ = scenario.sensor_shape
        chances = np.random.default_rng(seed).random((scenario.n_sensors, levels, batteries))
        scenario = scenario.replace(reward_table=chances)
    return scenario, "expected" if form == 1 else "sampled"


def in_numpy(tables, *batch):
    rows = (plain_step(np, tables, *jax.tree.map(lambda own, row=row: own[row], batch)) for row in range(len(batch[0])))
    return jax.tree.map(lambda *own: np.stack(own), *rows)


@pytest.mark.parametrize(
    ("seed", "xp"), [*((seed, np) for seed in range(40)), *((seed, jnp) for seed in range(40, 60))]
)
def test_the_compiled_step_is_the_plain_one(seed, xp):
    (scenario, reward), generator = case_of(seed), np.random.default_rng(seed)
    networks = Networks(scenario, 5, reward=reward, fusion=True)
    tables = tables_of(networks.model, reward == "sampled")
    step = in_numpy if xp is np else jax.jit(jax.vmap(partial(plain_step, jnp), in_axes=(None, 0, 0, 0)))
    networks.streams[:] = stream_keys(generator, 5)
    networks.restart()
    start_draws = [
        own_draws(networks, own) for own in (streams.FIRST_BATTERY_DRAW, streams.CHANNEL_DRAW, streams.HARVEST_DRAW)
    ]
    assert [first_state(np, tables, own).tolist() for own in np.stack(start_draws, axis=1)] == networks.states.tolist()
    for _ in range(30):
        before = networks.states.copy()
        requests = generator.integers(scenario.battery_capacity + 1, size=(5, scenario.n_sensors))
        slot = networks.step(requests)
        with jax.enable_x64():
            states, rewards, info = jax.device_get(step(tables, before, requests, draws_of(networks)))
        assert states.tolist() == networks.states.tolist() and info.keys() == slot.info().keys()
        np.testing.assert_allclose(rewards, slot.rewards, rtol=1e-11, atol=1e-11)
        for name, own in slot.info().items():
            np.testing.assert_allclose(info[name], own, rtol=1e-11, atol=1e-11, err_msg=name)
