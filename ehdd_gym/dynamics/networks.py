"""A batch of independent networks with their states and random streams."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.compiling import FixedTypes, hold
from ehdd_gym.dynamics import kernels
from ehdd_gym.dynamics.replay import Replay
from ehdd_gym.dynamics.slot import DIVERGENCE, EVENT, N_FIGURES, N_FLAGS, PENALTY, REWARD, Slot, blank_info
from ehdd_gym.dynamics.step_count import count_steps, note_first_step, open_counts
from ehdd_gym.dynamics.streams import GAIN_DRAW, NOISE_DRAW, sensor_uniforms
from ehdd_gym.dynamics.transition_log import TransitionLog
from ehdd_gym.errors import InputError, UnknownArgumentError, check_choice, check_count, check_flag, suggest, warn
from ehdd_gym.model import build_model
from ehdd_gym.model import fusion as fusion_centre
from ehdd_gym.registry import ENV_OPTIONS, ScenarioLike, scenario_and_options
from ehdd_gym.resources import check_memory
from ehdd_gym.scenario import Scenario
from ehdd_gym.traces import TraceLike

LIFETIMES = ("fixed", "geometric", "continuing")
_NOT_REPLAYED = np.zeros((0, 0, 0), dtype=np.int64)


def episode_slots(discount: float) -> int:
    """Ten time constants: the slots after these hold under e⁻¹⁰ of the value."""
    return round(10 / (1 - discount))


def check_reward_option(scenario: Scenario, reward: str) -> None:
    check_choice("reward", reward, ("expected", "sampled"))
    if reward == "expected" or scenario.reward_table is None:
        return
    if (table := build_model(scenario).reward).min() < 0 or table.max() > 1:
        raise InputError(
            'reward: "sampled" takes the entries of reward_table as chances, and some are outside 0 to 1. '
            'Use reward="expected", or scale the table.'
        )


def scenario_with_options(
    scenario: ScenarioLike | None, arguments: Mapping[str, Any], own_options: Sequence[str] = ()
) -> tuple[Scenario, dict[str, Any]]:
    """From an env's keyword arguments, in which `Scenario` fields and options are mixed."""
    option_names = (*ENV_OPTIONS, *own_options)
    known = [*Scenario.model_fields, *option_names, "render_mode", "scenario"]
    for name in arguments:
        if name not in known:
            raise UnknownArgumentError(
                f"{name}: is not a known field or option (unexpected keyword argument {name!r}). "
                + suggest(name, known)
            )
    fields = {name: value for name, value in arguments.items() if name not in option_names}
    options = {name: value for name, value in arguments.items() if name in option_names}
    problem, registered_options = scenario_and_options(scenario, **fields)
    return problem, registered_options | options


class Networks:
    """`count` networks that step together. Set `streams`, then `restart`, then `step`."""

    def __init__(
        self,
        scenario: Scenario,
        count: int,
        lifetime: str = "fixed",
        reward: str = "expected",
        fusion: bool = False,
        replay: TraceLike | None = None,
        shared_sun: bool = True,
        *,
        pays: bool = True,
        counts_steps: bool = True,
    ) -> None:
        """With `pays=False` the caller reads no rewards, which spares working out those of "detection".

        With `counts_steps=False` the steps are no learner's samples, and a `StepCount` leaves them out.
        """
        check_choice("lifetime", lifetime, LIFETIMES)
        check_reward_option(scenario, reward)
        check_flag("fusion", fusion)
        if not check_flag("shared_sun", shared_sun) and replay is None:
            raise InputError("shared_sun: would have no effect without replay. On the chain, shared_harvest sets that.")
        count = check_count("num_envs", count)
        check_memory(count * (200 * scenario.n_sensors + 100), f"num_envs: {count:,}", "Use fewer envs.")
        self.model = model = build_model(scenario)
        self.lifetime, self.fusion, self.samples_reward = lifetime, fusion, reward == "sampled"
        self.states = spaces.blank_states((count,), scenario.n_sensors)
        self.streams = np.zeros(count, dtype=np.uint64)
        self.ages = np.zeros(count, dtype=np.int64)
        self.resting = np.zeros(count, dtype=bool)
        self.log: TransitionLog | None = None
        self.replay = None if replay is None else Replay(replay, model, count, shared_sun)
        self._action_shape, self._counts_steps = (count, scenario.n_sensors), counts_steps
        self._physics, self._pays, self._is_just_reset = kernels.physics_of(model), pays, False
        self._pays_jointly = pays and not model.has_summed_reward and not self.samples_reward
        self._joint_table = model.detection_reward.flat_table if self._pays_jointly else None
        self._table_shape = (model.edges.shape[1], scenario.battery_capacity + 1)
        self._link_kernels()
        self._episode_end = kernels.Lifetime(
            survival=scenario.discount if lifetime == "geometric" else 1.0,
            horizon=float(episode_slots(scenario.discount)) if lifetime == "fixed" else np.inf,
        )

    def _link_kernels(self) -> None:
        self._held = hold(self._physics, kernels.batch_of(self.states, self.streams, self.ages, self.resting))
        self._restart, self._advance = FixedTypes(kernels.restart), FixedTypes(kernels.advance)
        self._pay_from_table = FixedTypes(kernels.pay_from_table)
        self._channel_levels = spaces.split_states(self.states).channel_levels

    def __getstate__(self) -> dict[str, Any]:
        # Machine code does not pickle, and a copy of a view no longer shares the memory of what it viewed.
        linked = ("_held", "_restart", "_advance", "_pay_from_table", "_channel_levels")
        return {name: value for name, value in vars(self).items() if name not in linked}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self._link_kernels()

    @classmethod
    def from_arguments(cls, scenario: ScenarioLike | None, count: int, arguments: Mapping[str, Any]) -> Self:
        problem, options = scenario_with_options(scenario, arguments)
        return cls(problem, count, **options)

    @property
    def horizon(self) -> float:
        """The slots after which an episode is truncated."""
        return self._episode_end.horizon

    def shorten_episodes(self, slots: int) -> None:
        self._episode_end = self._episode_end._replace(horizon=float(min(self.horizon, slots)))

    def start_log(self, slots: int) -> None:
        """Until `stop_log`, episodes are truncated after so many slots, whatever their lifetime is.

        A geometric lifetime then has the same mean and less spread.
        """
        self.stop_log()
        self.log, self._own_episode_end = TransitionLog(self.states), self._episode_end
        # The long run lies past any truncation of our own.
        horizon = slots if self.model.scenario.criterion == "average" else min(self.horizon, slots)
        self._episode_end = kernels.Lifetime(survival=1.0, horizon=float(horizon))

    def stop_log(self) -> TransitionLog | None:
        log, self.log = self.log, None
        if log is not None:
            self._episode_end = self._own_episode_end
        return log

    def blank_info(self) -> dict[str, Any]:
        """The info of a slot that was not played."""
        return blank_info(self.model.scenario.n_sensors, self.fusion)

    def action_masks(self) -> np.ndarray:
        return self.model.action_masks(self.states)

    def start_states(self, options: Mapping[str, Any] | None, *other_options: str) -> np.ndarray | None:
        """The checked `state` option of a reset, with a row for each network. The caller reads `other_options`."""
        if options is not None and not isinstance(options, Mapping):
            raise InputError(f'options: give a dict, such as {{"state": […]}}, not {type(options).__name__}.')
        known = ("state", *other_options)
        # Only a misspelling is an error, since a wrapper's own options may be passed down to the env.
        for name in (name for name in options or () if name not in known):
            if difflib.get_close_matches(str(name).lower(), known, cutoff=0.8):
                raise InputError(f"options: {name!r} is no option of this env's reset. {suggest(name, known)}")
            warn(f"options: {name!r} is no option of this env's reset, and is ignored. {suggest(name, known)}")
        if not options or options.get("state") is None:
            return None
        states = spaces.as_states(options["state"], self.model.scenario, "state")
        if states.ndim == 2 and states.shape != self.states.shape:
            raise InputError(f"state: give one state, or one for each of the {len(self.states)} envs.")
        return np.broadcast_to(states, self.states.shape)

    def restart(self, chosen: np.ndarray | None = None, states: np.ndarray | None = None) -> None:
        """Begin new episodes in the chosen rows, or in all."""
        rows = np.arange(len(self.states)) if chosen is None else np.ascontiguousarray(chosen, np.int64)
        self._restart.call(self._held, rows)
        self._is_just_reset |= len(rows) == len(self.states)
        if self.replay is not None:
            # No gain is drawn at a restart, so the start in the trace takes that draw.
            uniforms = sensor_uniforms(self.streams[rows], self.model.scenario.n_sensors, GAIN_DRAW)
            spaces.split_states(self.states).harvest_levels[rows] = self.replay.restart(rows, uniforms)
        if states is not None:
            self.states[rows] = states[rows]
        if self.log is not None:
            self.log.note_restart(rows, self.states)

    def step(self, requested: np.ndarray) -> Slot:
        """Play a slot. `requested` holds whole numbers; a bad one changes nothing."""
        requested = np.ascontiguousarray(requested, np.int64)
        count, _ = shape = self._action_shape
        if requested.shape != shape:
            raise InputError(f"action: has shape {requested.shape}. Give {shape}: envs by sensors.")
        figures, flags = np.empty((N_FIGURES, count)), np.empty((N_FLAGS, count), np.bool_)
        applied, transmitted = np.empty(shape, np.int64), np.empty(shape, np.bool_)
        slot = Slot(figures, flags, applied, transmitted)
        before = self.states if self.log is None else self.states.copy()
        draws_gains = self.fusion or self.samples_reward
        last_levels = self._channel_levels.copy() if self._pays_jointly or draws_gains else self._channel_levels
        replayed = _NOT_REPLAYED if self.replay is None else self.replay.upcoming(self.ages)
        if not self._advance.call(self._held, self._episode_end, slot, requested, replayed):
            spaces.check_range(requested, self.model.scenario.battery_capacity + 1, "action")
        if self.log is not None:
            self.log.note_slot(before, applied, ~self.resting, self.states)
        elif open_counts and self._counts_steps:
            count_steps(count - int(np.count_nonzero(self.resting)))
            if self._is_just_reset and self._pays:
                note_first_step(self.samples_reward)
            self._is_just_reset = False
        if self._pays_jointly:
            table = self._joint_table
            if table is None or not self._pay_from_table.call(
                table, self._table_shape, self.resting, slot, last_levels
            ):
                self._pay(slot, self.model.detection_reward.fill_table(last_levels, applied))
        return self._with_realised_gains(slot, last_levels) if draws_gains else slot

    def _pay(self, slot: Slot, rewards: np.ndarray) -> None:
        """In place of what `kernels.advance` paid before the penalty."""
        slot.figures[DIVERGENCE] = rewards * ~self.resting
        slot.figures[REWARD] = slot.figures[DIVERGENCE] - slot.figures[PENALTY]

    def _with_realised_gains(self, slot: Slot, last_levels: np.ndarray) -> Slot:
        model, n_sensors = self.model, self.model.scenario.n_sensors
        levels = self._channel_levels if model.scenario.feedback_delay else last_levels
        gain_draws = sensor_uniforms(self.streams, n_sensors, GAIN_DRAW)
        snr = model.received_snr(levels, slot.applied, gain_draws)
        decision = self._decide(slot, snr) if self.fusion or not model.has_summed_reward else None
        if self.samples_reward and model.has_summed_reward:
            if model.scenario.reward_table is None:
                rewards = model.sampled_rewards(snr)
            else:  # Each entry is the chance of a 1, which goes to the best gains.
                rewards = 1.0 * (gain_draws >= 1 - model.summed_reward.of_sensors(last_levels, slot.applied))
            rewards = rewards * ~self.resting[:, None]
            self._pay(slot, rewards.sum(axis=1))
            slot = slot._replace(sampled_rewards=rewards)
        elif self.samples_reward:
            self._pay(slot, decision == slot.flags[EVENT])
            even_shares = np.repeat(slot.figures[DIVERGENCE, :, None] / n_sensors, n_sensors, axis=1)
            slot = slot._replace(sampled_rewards=even_shares)
        return slot._replace(decision=decision) if self.fusion else slot

    def _decide(self, slot: Slot, snr: np.ndarray) -> np.ndarray:
        """Whether the fusion centre declares an event."""
        from scipy.special import ndtri

        model = self.model
        noise = ndtri(np.maximum(sensor_uniforms(self.streams, model.scenario.n_sensors, NOISE_DRAW), 2.0**-54))
        evidence = fusion_centre.evidence(np.sqrt(snr), slot.transmitted, noise)
        likelihoods = fusion_centre.log_likelihoods(evidence, model.log_rates[model.kind].T)
        return fusion_centre.decide(*likelihoods, model.scenario.prior_h1)
