"""One slot of one network, to be read from top to bottom. It works on the arrays of NumPy or of JAX, which `xp` names.

It is the JAX env's step, and the tests hold the compiled step to it, draw for draw.
"""

from types import ModuleType
from typing import NamedTuple

from ehdd_gym.dynamics.step_tables import (
    Array,
    DrawnFromChances,
    JointReward,
    RealisedDivergence,
    RightDecision,
    SummedReward,
    Tables,
)
from ehdd_gym.model import SENT, SILENT, channel, divergence, fusion
from ehdd_gym.spaces import split_states

_START = -1  # the last row of a chain's boundaries


class Draws(NamedTuple):
    """A slot's luck. The noise is standard normal, and the rest are uniform. All but the event are for each sensor."""

    event: Array
    fire: Array
    loss: Array
    channel: Array
    harvest: Array
    gain: Array
    noise: Array


def plain_step(
    xp: ModuleType, tables: Tables, state: Array, requested: Array, draws: Draws
) -> tuple[Array, Array, dict[str, Array]]:
    """Return the next state, the reward and the info."""
    batteries, channel_levels, harvest_levels = split_states(state)
    sensors, capacity, links = xp.arange(len(batteries)), tables.most_units.shape[1] - 1, tables.links

    # Each request is clipped to what its battery can pay for. Under the hard constraint the plan is then trimmed.
    plan = _trimmed(xp, xp.minimum(requested, tables.most_units[sensors, batteries]), tables.most_total_units, capacity)
    total_units = plan.sum()

    # One event, present or absent, is watched by all the sensors. Each transmits if its own test fires.
    hypothesis = xp.where(draws.event < tables.prior_h1, 1, 0)
    fires = draws.fire < tables.fire_probability[sensors, hypothesis]

    # A battery pays for waking and for sending, and then leaks.
    left = batteries - tables.drain[sensors, plan, xp.where(fires, SENT, SILENT)]
    kept = capacity - _pick(tables.loss_boundaries[sensors, left], draws.loss)

    # The levels move by their own chains. The new level's harvest arrives, and what a battery cannot hold is lost.
    new_channel, new_harvest = _next_levels(xp, tables, channel_levels, harvest_levels, draws.channel, draws.harvest)
    next_state = xp.stack([tables.refill[sensors, kept, new_harvest], new_channel, new_harvest], axis=1).ravel()

    # With late feedback the reports travel on the new levels. The fusion centre decides from what it receives.
    on_air = sensors, xp.where(links.has_late_feedback, new_channel, channel_levels)
    snr = channel.draw_within_level(links.edges[on_air], links.widths[on_air], draws.gain, xp) * plan * links.unit_snr
    evidence = fusion.evidence(xp.sqrt(snr), fires, draws.noise)
    decision = fusion.decide(*fusion.log_likelihoods(evidence, links.log_rates, xp), tables.prior_h1, xp)

    # An expected reward is that of the plan at the levels that the policy saw. A sampled one is what came of it.
    match tables.reward:
        case SummedReward(terms):
            paid = terms[sensors, channel_levels, plan].sum()
        case JointReward(table):
            choices = links.edges.shape[1] * (capacity + 1)
            paid = table[((channel_levels * (capacity + 1) + plan) * choices ** sensors[::-1]).sum()]
        case DrawnFromChances(chances):
            paid = (draws.gain >= 1 - chances[sensors, channel_levels, plan]).sum(dtype=snr.dtype)
        case RealisedDivergence(sends):
            paid = (sends * divergence.gaussian_divergence(snr, links.log_rates, xp)).sum()
        case RightDecision():
            paid = (decision == hypothesis).astype(snr.dtype)

    info = {
        "divergence": paid,
        "penalty": tables.penalty[total_units],
        "cost": tables.cost_mw[total_units],
        "power_mw": total_units * tables.unit_mw,
        "action": plan,
        "transmitted": fires,
        "hypothesis": hypothesis.astype(plan.dtype),
        "decision": decision.astype(plan.dtype),
    }
    return next_state, paid - info["penalty"], info


def first_state(xp: ModuleType, tables: Tables, uniforms: Array) -> Array:
    """Uniform batteries and stationary levels, from draws as [part of the state, sensor]."""
    n_sensors, choices = tables.most_units.shape
    batteries, start = xp.minimum((uniforms[0] * choices).astype(int), choices - 1), xp.full(n_sensors, _START)
    return xp.stack([batteries, *_next_levels(xp, tables, start, start, uniforms[1], uniforms[2])], axis=1).ravel()


def _pick(boundaries: Array, uniforms: Array) -> Array:
    return (uniforms[:, None] >= boundaries).sum(axis=1)


def _next_levels(
    xp: ModuleType, tables: Tables, channels: Array, harvests: Array, channel_draws: Array, harvest_draws: Array
) -> tuple[Array, Array]:
    """Under one sun there is one harvest chain, which the first sensor's draw moves."""
    sensors, chains = xp.arange(len(channels)), xp.arange(len(tables.harvest_boundaries))
    channels = _pick(tables.channel_boundaries[sensors, channels], channel_draws)
    harvests = _pick(tables.harvest_boundaries[chains, harvests[: len(chains)]], harvest_draws[: len(chains)])
    return channels, xp.broadcast_to(harvests, channels.shape)


def _trimmed(xp: ModuleType, units: Array, most_total: Array, capacity: int) -> Array:
    """The largest plans are cut to the highest level that fits. Of those, the last ones keep the units that remain."""
    level = (xp.minimum(units, xp.arange(1, capacity + 1)[:, None]).sum(axis=1) <= most_total).sum()
    is_cut, cut = units > level, xp.minimum(units, level)
    return cut + (is_cut & (xp.cumsum(is_cut[::-1])[::-1] <= most_total - cut.sum()))
