"""A batch of independent networks with their states and random streams."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.dynamics import kernels
from ehdd_gym.dynamics.tape import Tape
from ehdd_gym.errors import InputError, UnknownArgumentError, check_choice, check_count, suggest
from ehdd_gym.model import fusion as fusion_centre
from ehdd_gym.model.arrays import Model, build_model
from ehdd_gym.registry import ENV_OPTIONS, scenario_and_options
from ehdd_gym.resources import check_memory
from ehdd_gym.scenario import Scenario

_MODES = {"hard": kernels.HARD, "penalty": kernels.PENALTY, "price": kernels.PRICE}
_SURVIVAL_RULE, _HORIZON_RULE = 5, 6


class Slot(NamedTuple):
    """What one slot gave. The arrays are new, and the batch is each one's first axis unless noted."""

    figures: np.ndarray  # [reward | divergence | penalty | cost | power, network]
    flags: np.ndarray  # [terminated | truncated | hypothesis, network]
    applied: np.ndarray
    transmitted: np.ndarray
    decision: np.ndarray | None
    sampled_rewards: np.ndarray | None

    def info(self) -> dict[str, np.ndarray]:
        figures = self.figures
        info = {
            "divergence": figures[1],
            "penalty": figures[2],
            "cost": figures[3],
            "power_mw": figures[4],
            "action": self.applied,
            "transmitted": self.transmitted,
        }
        if self.decision is not None:
            info.update(hypothesis=self.flags[2].astype(np.int64), decision=self.decision.astype(np.int64))
        return info

    def info_of(self, row: int, figures: list[float]) -> dict[str, Any]:
        """One network's info; `figures` is its column, as Python floats."""
        info = {
            "divergence": figures[1],
            "penalty": figures[2],
            "cost": figures[3],
            "power_mw": figures[4],
            "action": self.applied[row],
            "transmitted": self.transmitted[row],
        }
        if self.decision is not None:
            info.update(hypothesis=int(self.flags[2, row]), decision=int(self.decision[row]))
        return info


def episode_slots(discount: float) -> int:
    """Ten time constants: the slots after these hold under e⁻¹⁰ of the value."""
    return round(10 / (1 - discount))


def stream_keys(generator: np.random.Generator, count: int) -> np.ndarray:
    return generator.integers(2**64, size=count, dtype=np.uint64)


def trimmed(model: Model, units: np.ndarray) -> np.ndarray:
    """A batch of actions, cut to the budget by the env's own rule."""
    units = np.array(units, dtype=np.int64, order="C")
    kernels.trim_rows(units, model.spendable_units)
    return units


def applied_actions(model: Model, states: np.ndarray, requested: np.ndarray) -> np.ndarray:
    """What the env would make of a batch of requests."""
    clipped = np.minimum(requested, states[:, ::3])
    return trimmed(model, clipped) if model.scenario.constraint == "hard" else clipped


def _cumulative(matrix: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Inner boundaries of each row's law, then of the start law; 2 where no later level is possible."""
    laws = np.concatenate([matrix, start[:, None]], axis=1)
    mass_after = np.cumsum(laws[..., ::-1], axis=-1)[..., ::-1][..., 1:]
    boundaries = np.where(mass_after > 0, np.cumsum(laws, axis=-1)[..., :-1], 2.0)
    padding = 1 + -laws.shape[2] % kernels.PICK_WIDTH
    return np.pad(boundaries, ((0, 0), (0, 0), (0, padding)), constant_values=2.0)


class Networks:
    """`count` networks that step together. Set `streams`, then `restart`, then `step`."""

    def __init__(
        self,
        scenario: Scenario,
        count: int,
        lifetime: str = "fixed",
        reward: str = "expected",
        fusion: bool = False,
        replay: Any = None,
        shared_sun: bool = True,
    ) -> None:
        check_choice("lifetime", lifetime, ("fixed", "geometric"))
        check_choice("reward", reward, ("expected", "sampled"))
        for name, flag in (("fusion", fusion), ("shared_sun", shared_sun)):
            if not isinstance(flag, bool | np.bool_):
                raise InputError(f"{name}: give True or False, not {flag!r}.")
        count = check_count("num_envs", count)
        check_memory(count * (200 * scenario.n_sensors + 100), f"num_envs: {count:,}", "Use fewer envs.")
        self.model = model = build_model(scenario)
        self.lifetime, self.fusion, self.samples_reward = lifetime, fusion, reward == "sampled"
        self.states = np.zeros((count, 3 * scenario.n_sensors), dtype=np.int64)
        self.streams = np.zeros(count, dtype=np.uint64)
        self.ages = np.zeros(count, dtype=np.int64)
        self.resting = np.zeros(count, dtype=bool)
        self.tape: Tape | None = None
        self.replay = None
        if replay is not None:
            from ehdd_gym.traces.replay import Replay

            self.replay = Replay(replay, model, count, shared_sun)
        self._action_shape = (count, scenario.n_sensors)
        self._no_replay = np.zeros((0, 0, 0), dtype=np.int64)
        self._channel = _cumulative(model.channel_matrix, model.channel_start)
        self._harvest = _cumulative(model.harvest_matrix, model.harvest_start)
        fixed = lifetime == "fixed"
        self._rules = np.array([
            _MODES[scenario.constraint], float(scenario.budget_units), scenario.unit_mw, model.multiplier,
            scenario.prior_h1, 1.0 if fixed else scenario.discount,
            episode_slots(scenario.discount) if fixed else np.inf,
        ])  # fmt: skip
        self._tables = (
            model.kind, model.reward, model.fire_probability, self._channel, self._harvest,
            model.harvest_units, self._rules,
        )  # fmt: skip

    @classmethod
    def from_arguments(cls, scenario: Any, count: int, arguments: Mapping[str, Any]) -> "Networks":
        """From an env's keyword arguments: `Scenario` fields and env options, mixed."""
        known = [*Scenario.model_fields, *ENV_OPTIONS, "render_mode", "scenario"]
        for name in arguments:
            if name not in known:
                raise UnknownArgumentError(
                    f"{name}: is not a known field or option (unexpected keyword argument {name!r}). "
                    + suggest(name, known)
                )
        fields = {name: value for name, value in arguments.items() if name not in ENV_OPTIONS}
        options = {name: value for name, value in arguments.items() if name in ENV_OPTIONS}
        problem, registered_options = scenario_and_options(scenario, **fields)
        return cls(problem, count, **(registered_options | options))

    @property
    def horizon(self) -> float:
        """The slots after which an episode is truncated."""
        return self._rules[_HORIZON_RULE]

    def shorten_episodes(self, slots: int) -> None:
        self._rules[_HORIZON_RULE] = min(self._rules[_HORIZON_RULE], slots)

    def outlive_geometric_end(self) -> None:
        """Play a geometric lifetime as a fixed one, whose discounted return has the same mean and less spread."""
        self._rules[_SURVIVAL_RULE] = 1.0
        self.shorten_episodes(episode_slots(self.model.scenario.discount))

    def blank_info(self) -> dict[str, Any]:
        """The info of a slot that was not played."""
        shape = (1, self.model.scenario.n_sensors)
        decision = np.zeros(1, bool) if self.fusion else None
        slot = Slot(
            np.zeros((5, 1)), np.zeros((3, 1), bool), np.zeros(shape, np.int64), np.zeros(shape, bool), decision, None
        )
        return slot.info_of(0, [0.0] * 5)

    def start_states(self, options: Mapping[str, Any] | None) -> np.ndarray | None:
        """The checked `state` option of a reset, with a row for each network."""
        if not options or options.get("state") is None:
            return None
        states = spaces.as_states(options["state"], self.model.scenario, "state")
        if states.ndim == 2 and states.shape != self.states.shape:
            raise InputError(f"state: give one state, or one for each of the {len(self.states)} envs.")
        return np.broadcast_to(states, self.states.shape)

    def restart(self, chosen: np.ndarray | None = None, states: np.ndarray | None = None) -> None:
        """Begin new episodes in the chosen rows, or in all."""
        rows = np.arange(len(self.states)) if chosen is None else chosen
        model = self.model
        capacity = model.scenario.battery_capacity
        kernels.restart(self.states, self.streams, rows, model.kind, self._channel, self._harvest, capacity)
        if self.replay is not None:
            uniforms = kernels.spare_uniforms(self.streams[rows], len(model.kind))[0]
            self.states[rows, 2::3] = self.replay.restart(rows, uniforms)
        if states is not None:
            self.states[rows] = states[rows]
        self.ages[rows] = 0
        self.resting[rows] = False
        if self.tape is not None:
            self.tape.note_restart(rows, self.states)

    def step(self, requested: np.ndarray) -> Slot:
        """Play a slot. `requested` is contiguous int64; a bad one changes nothing."""
        shape = self._action_shape
        if requested.shape != shape:
            raise InputError(f"action: has shape {requested.shape}. Give {shape}: envs by sensors.")
        applied, transmitted = np.empty(shape, np.int64), np.empty(shape, np.bool_)
        figures, flags = np.empty((5, shape[0])), np.empty((3, shape[0]), np.bool_)
        before = self.states if self.tape is None else self.states.copy()
        replayed = self._no_replay if self.replay is None else self.replay.upcoming(self.ages)
        if not kernels.advance(
            requested, applied, transmitted, figures, flags,
            self.states, self.streams, self.ages, self.resting, replayed, *self._tables,
        ):  # fmt: skip
            spaces.check_range(requested, self.model.scenario.battery_capacity + 1, "action")
        if self.tape is not None:
            self.tape.note_slot(before, applied, ~self.resting, self.states)
        slot = Slot(figures, flags, applied, transmitted, None, None)
        return self._with_realised_gains(slot) if self.fusion or self.samples_reward else slot

    def _with_realised_gains(self, slot: Slot) -> Slot:
        model = self.model
        gain_draws, noise_draws = kernels.spare_uniforms(self.streams, len(model.kind))
        snr = model.received_snr(self.states[:, 1::3], slot.applied, gain_draws)
        if self.samples_reward:
            rewards = model.sampled_rewards(snr) * ~self.resting[:, None]
            slot.figures[1] = rewards.sum(axis=1)
            slot.figures[0] = slot.figures[1] - slot.figures[2]
            slot = slot._replace(sampled_rewards=rewards)
        if self.fusion:
            from scipy.special import ndtri

            noise = ndtri(np.maximum(noise_draws, 2.0**-54))
            evidence = fusion_centre.evidence(np.sqrt(snr), slot.transmitted, noise)
            likelihoods = fusion_centre.log_likelihoods(evidence, model.log_rates[model.kind].T)
            slot = slot._replace(decision=fusion_centre.decide(*likelihoods, model.scenario.prior_h1))
        return slot
