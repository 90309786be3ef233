import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats
from support import REFERENCE

from ehdd_gym import Scenario
from ehdd_gym import quantizer as quantizers
from ehdd_gym.model.arrays import build_model


def one_sensor(**fields):
    return build_model(Scenario(n_sensors=1, **fields))


@pytest.mark.parametrize("case", REFERENCE["sensors"], ids=lambda case: str(case["scenario"])[:30])
def test_reference_tables(case):
    scenario = Scenario(**case["scenario"])
    model = build_model(scenario)
    found = {
        "false_alarm_probability": model.fire_probability[0, 0],
        "transmit_probability": model.transmit_probability[0],
        "thresholds": np.sqrt(model.edges[0] * np.ravel(scenario.mean_gain)[0]),
        "channel_matrix": model.channel_matrix[0],
        "reward_by_level_and_units": model.reward[0],
    }
    for name, value in found.items():
        np.testing.assert_allclose(value, case[name], rtol=0, atol=1e-6 if scenario.quantizer == "mmae" else 1e-9)


@pytest.mark.parametrize("snr_db", [-20, 3, 15, 25, 60])
@pytest.mark.parametrize("power_mw", [1e-6, 1e-2, 1, 1e3, 1e6])
def test_reward_holds_nine_digits_against_the_papers_formula(snr_db, power_mw):
    model = one_sensor(snr_db=snr_db, energy_unit_mj=power_mw, battery_capacity=1, doppler=0)
    with mpmath.workdps(25):
        pd = mpmath.mpf("0.9")
        pf = mpmath.ncdf(mpmath.sqrt(2) * mpmath.erfinv(2 * pd - 1) - mpmath.mpf(10) ** (mpmath.mpf(snr_db) / 20))
        a, b = pf * (1 - pd) + pd * (pd - pf), pd * (1 - pd)
        c, d = pd * (1 - pf) - pf * (pd - pf), pf * (1 - pf)

        def weighted(z):
            snr = 2 * power_mw * z
            return ((1 + a * snr) / (1 + b * snr) + (1 + c * snr) / (1 + d * snr)) * mpmath.exp(-z)

        low, high = mpmath.log(1.5), mpmath.log(3)
        for level, points in enumerate(([0, 1e-6, 1e-4, 1e-2, low], [low, high], [high, 10, 100])):
            expected = (pd + pf) / 2 * 3 * mpmath.quad(weighted, points)
            assert model.reward[0, level, 1] == pytest.approx(float(expected), rel=1e-9)


def test_random_deployment():
    assert one_sensor(source_snr_db=84).fire_probability[0] == pytest.approx([0.0578306568, 0.9], abs=1e-10)
    amplitude = lambda r: 1e3 * (2 / r) ** 2  # noqa: E731
    expected = [
        integrate.quad(lambda r, s=s: stats.norm.sf(0.4 / amplitude(r) + s * amplitude(r) / 2), 2, 90, limit=200)[0]
        / 88
        for s in (1, -1)
    ]
    model = one_sensor(source_snr_db=60, deployment_radii_m=(2, 90), llr_threshold=0.4)
    assert model.fire_probability[0] == pytest.approx(expected, abs=1e-9)


def test_threshold_sets_both_rates():
    expected = stats.norm.sf([(0.5 + 50) / 10, (0.5 - 50) / 10])
    assert one_sensor(snr_db=20, llr_threshold=0.5).fire_probability[0] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("snr_db", "power_mw"), [(3, 0.01), (3, 1), (12, 10), (-5, 100)])
def test_mixture_reward_against_quadrature(snr_db, power_mw):
    model = one_sensor(divergence="mixture", snr_db=snr_db, energy_unit_mj=power_mw, channel_levels=2, doppler=0)
    pf, pd = model.fire_probability[0]

    def divergence(z):
        mean = np.sqrt(2 * power_mw * z)
        y = np.linspace(-10, mean + 10, 4001)
        f0, f1 = (p * np.exp(-((y - mean) ** 2) / 2) + (1 - p) * np.exp(-(y**2) / 2) for p in (pf, pd))
        return np.trapezoid((f1 - f0) * np.log(f1 / f0), y) / np.sqrt(2 * np.pi)

    expected = (pf + pd) * integrate.quad(lambda z: divergence(z) * np.exp(-z), 0, np.log(2))[0]
    assert model.reward[0, 0, :2] == pytest.approx([0, expected], rel=1e-7)


@pytest.mark.parametrize("snr_db", [-300, 60, 300])
@pytest.mark.parametrize("divergence", ["gaussian", "mixture"])
def test_rewards_stay_finite(snr_db, divergence):
    assert np.isfinite(one_sensor(snr_db=snr_db, divergence=divergence, energy_unit_mj=1e6).reward).all()


@pytest.mark.parametrize("levels", [2, 5, 16])
def test_mmae_edges_are_a_minimum(levels):
    def error(edges):
        return -edges @ quantizers.level_probabilities(edges**2)

    best = np.sqrt(quantizers.quantizer_edges("mmae", levels))
    nudges = 1e-3 * np.eye(levels)[1:]
    assert all(error(best + nudge) > error(best) for nudge in [*nudges, *-nudges])


@pytest.mark.parametrize(("doppler", "levels"), [(0.01, 3), (0.05, 10), (0.3, 5), (2.0, 4)])
def test_jakes_matches_a_simulated_rayleigh_pair(doppler, levels):
    model = one_sensor(channel_model="jakes", doppler=doppler, channel_levels=levels, quantizer="mmae")
    first, fresh = np.random.default_rng(0).normal(scale=0.5**0.5, size=(2, 2, 1_000_000))
    rho = special.j0(2 * np.pi * doppler)
    pair = [(gain**2).sum(axis=0) for gain in (first, rho * first + np.sqrt(1 - rho**2) * fresh)]
    counts = np.histogram2d(*pair, bins=[[*model.edges[0], 1e9]] * 2)[0]
    np.testing.assert_allclose(model.channel_matrix[0], counts / counts.sum(axis=1)[:, None], atol=0.008)


@pytest.mark.parametrize("doppler", [0, 1e-7, 4e-5, 1e-3, 0.05, 0.38274, 50])
@pytest.mark.parametrize(
    "levels", [{"channel_levels": 1}, {"channel_levels": 32}, {"channel_thresholds": (0, 0.3, 2.5, 6.6)}]
)
def test_jakes_keeps_the_rayleigh_distribution(doppler, levels):
    model = one_sensor(channel_model="jakes", doppler=doppler, **levels)
    matrix, distribution = model.channel_matrix[0], model.channel_start[0]
    assert matrix.min() >= 0
    np.testing.assert_allclose(matrix.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(distribution @ matrix, distribution, rtol=1e-9)


@pytest.mark.parametrize(
    ("fields", "start"),
    [
        ({}, [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
        ({"harvest_persistence": 0}, [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
        ({"harvest_persistence": 1}, [0.25] * 4),
        ({"harvest_units": (0, 1, 2), "harvest_matrix": [[1, 0, 0], [1, 0, 0], [0, 0, 1]]}, [2 / 3, 0, 1 / 3]),
    ],
)
def test_harvest_start(fields, start):
    assert one_sensor(**fields).harvest_start[0] == pytest.approx(start, abs=1e-12)
