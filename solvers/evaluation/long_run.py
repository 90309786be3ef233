"""A figure of a policy's long run, such as P_e, the ROC or the energy balance: exactly if it can be, or else sampled.

To sample it, a *watcher* runs independent networks, and hands the slots that stand for the long run to a *measure*. The
measure turns them into some numbers for each network.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np

from ehdd_gym.dynamics import stream_keys
from ehdd_gym.errors import UnplayableError
from ehdd_gym.resources import check_memory
from ehdd_gym.spaces import split_states
from solvers.core.notes import Noted, join_notes
from solvers.core.statistics import FEWEST_SAMPLES
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.playing import Player
from solvers.evaluation.simulated import affordable_share, independent_batches, rollout
from solvers.evaluation.warm_up import Slot, is_drift, unsettled, warm_up
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.long_run import MOST_STATES

# From slots to each network's sums over them, as [figure, network].
Measure = Callable[[Iterable[Slot]], np.ndarray]

_MEASURED_SLOTS = 100
_DEFAULT_SENSORS = 6_000  # sensors times networks
_MOST_SENSORS = 150_000
_MOST_PLAYED_SLOTS = 200_000
_USUAL_NETWORKS = 256
# A drift can be chance, or the end of a warm-up that stopped too soon.
_TRIES = 3


class Samples(NamedTuple):
    """Means over time, with a column for each independent sample."""

    figures: np.ndarray
    rises: np.ndarray  # of the mean battery and the mean plan, from the first half of the time to the second

    def pooled(self) -> "Samples":
        """Return their mean, as one sample."""
        return Samples(*(part.mean(axis=1, keepdims=True) for part in self))


def joined(parts: Iterable[Samples]) -> Samples:
    return Samples(*map(np.hstack, zip(*parts, strict=True)))


def _measured(measure: Measure, slots: Iterable[Slot], length: int) -> Samples:
    """Return a sample for each network, from an even number of slots."""
    rises = []

    def noting_the_rise() -> Iterator[Slot]:
        for place, slot in enumerate(slots):
            means = [split_states(slot.states).batteries.mean(axis=1), slot.applied.mean(axis=1)]
            rises.append(np.multiply(2.0 if place >= length / 2 else -2.0, means))
            yield slot

    figures = measure(noting_the_rise()) / length
    return Samples(figures, np.mean(rises, axis=0))


class Watcher:
    """It samples in batches, of which `most_batches` can be afforded."""

    networks_at_once: int
    most_batches: int
    usual_batches = 1  # for a figure whose sample does not grow with need
    is_slow = False  # whether the batteries are known not to have settled
    on_model_dynamics = True  # whether the states of all the slots so far moved by the model alone

    def sample(self, measure: Measure, batches: int, every_slots: int = 1) -> Samples:
        raise NotImplementedError

    def method_note(self, figure: str) -> str:
        raise NotImplementedError

    def wait_longer(self) -> None:
        """Measure later from now on, where that can be done."""


class ModelWatcher(Watcher):
    """Networks of the model, warmed up and then watched. Where they may share draws, a sample is a group of them."""

    def __init__(self, plan: EvaluationPlan, options: Scoring) -> None:
        self._plan, self._generator = plan, np.random.default_rng(options.seed)
        n_sensors, share = plan.target.scenario.n_sensors, affordable_share(plan)
        networks = max(options.episodes or int(min(_DEFAULT_SENSORS // n_sensors, 4000) * share), FEWEST_SAMPLES)
        check_memory(1000 * networks * n_sensors, f"episodes: {networks:,}", "Use fewer.")
        self.most_batches = int(_MOST_SENSORS * share) // (networks * n_sensors)
        if options.episodes is None:
            self.usual_batches = max(min(int(_USUAL_NETWORKS * share) // networks, self.most_batches), 1)
        self._networks, self.networks_at_once = networks, networks * self.usual_batches
        self._warm_up_slots = 0
        if plan.probe.may_share_draws:
            # A group is too small to show a drift, so one whole batch sets the warm-up for all.
            self._warm_up(rollout(plan, self._keys(1)))

    def _warm_up(self, slots: Iterator[Slot]) -> None:
        self._warm_up_slots, is_drifting = warm_up(slots, self._plan.target.scenario.battery_capacity)
        self.is_slow |= is_drifting

    def wait_longer(self) -> None:
        self._warm_up_slots *= 4

    def _keys(self, batches: int) -> np.ndarray:
        return stream_keys(self._generator, batches * self._networks)

    def sample(self, measure: Measure, batches: int, every_slots: int = 1) -> Samples:
        if not self._plan.probe.may_share_draws:
            return self._watch(self._keys(batches), measure, every_slots)
        groups = (keys for _ in range(batches) for keys in independent_batches(self._keys(1), self._plan))
        return joined(self._watch(keys, measure, every_slots).pooled() for keys in groups)

    def _watch(self, keys: np.ndarray, measure: Measure, every_slots: int) -> Samples:
        slots, skipped = rollout(self._plan, keys), self._warm_up_slots
        if not skipped:
            self._warm_up(slots)
        watched = range(skipped, skipped + _MEASURED_SLOTS, every_slots)
        return _measured(measure, islice(slots, watched.start, watched.stop, watched.step), len(watched))

    def method_note(self, figure: str) -> str:
        return f"It is measured after a warm-up of about {self._warm_up_slots:,} slots, and misses any slower change."


class EnvWatcher(Watcher):
    """Rounds on the user's env. Its wrappers restart with each episode, whose second half is nearest the long run."""

    def __init__(self, player: Player, options: Scoring) -> None:
        self._player, self._rounds = player, player.count_rounds(options.episodes)
        self.most_batches = _MOST_PLAYED_SLOTS // (self._rounds * player.slots)
        self.networks_at_once = self._rounds + player.copies * player.slots // 4

    def sample(self, measure: Measure, batches: int, every_slots: int = 1) -> Samples:
        """A played slot is dear, so none is skipped."""
        return joined(self._watch_round(measure) for _ in range(batches * self._rounds))

    def _watch_round(self, measure: Measure) -> Samples:
        played = self._player.play_round()
        if played.terminated.any():
            raise UnplayableError("env: a wrapper ends its episodes, so it has no long run. Remove that wrapper.")
        self.on_model_dynamics &= played.followed_model
        quarter = max(played.lengths.min() // 4, 1)
        firsts = max(played.lengths.min() - 2 * quarter, 0), played.lengths.min() - quarter
        parts = [slice(first, first + quarter) for first in firsts]
        # Each quarter is measured as one slot of many networks.
        last_quarters = [
            Slot(np.concatenate(played.states[part]), np.concatenate(played.applied[part])) for part in parts
        ]
        return _measured(measure, last_quarters, 2).pooled()

    def method_note(self, figure: str) -> str:
        return f"{figure} is measured over the second half of each episode."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LongRunResult(Noted):
    exact: bool = False


Result = TypeVar("Result", bound=LongRunResult)


def in_the_long_run(
    figure: str,
    plan: EvaluationPlan,
    options: Scoring,
    exactly: Callable[[PolicyChain], Result],
    from_samples: Callable[[Watcher], tuple[Result, Samples]],
) -> Result:
    """Return the figure by the first way that the plan allows, with its `exact` and its `note` filled in.

    `figure` is its name, as it begins a sentence. `from_samples` also returns the samples that it used.
    """

    def simulated(reason: str, player: Player | None) -> Result:
        watcher = EnvWatcher(player, options) if player else ModelWatcher(plan, options)
        for _ in range(_TRIES):
            result, samples = from_samples(watcher)
            if watcher.is_slow:
                break
            if not any(map(is_drift, samples.rises)):
                how = f"{figure} is simulated: {reason}.", watcher.method_note(figure)
                return result.with_note(join_notes(*how, result.note))
            watcher.wait_longer()
        raise unsettled(figure, is_played=player is not None)

    def computed(chain: PolicyChain) -> Result:
        return replace(exactly(chain), exact=True)

    result = plan.run(figure.removeprefix("The "), options.method, computed, simulated, MOST_STATES)
    return result.with_note(join_notes(result.note, plan.note))
