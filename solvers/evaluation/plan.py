"""Chooses how a policy is scored on an env. The value and P_e both follow that one choice.

A score goes one way. The policy is adapted to the env (`pair`), both are copied and the copy is checked (`Isolator`),
and copies are tried (`PolicyProbe`). The plan then runs the first of these that holds, and its `note` reports what was
left out.

1. Exactly, from a table: every layer is known, and the policy is a fixed rule on the state.
2. Simulated on the model: every layer is known, and the policy does not read the env.
3. Played on a copy of the env.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ehdd_gym.envs import nesting
from ehdd_gym.errors import (
    ChangedProblemWarning,
    InputError,
    TooLargeError,
    check_choice,
    check_count,
    check_flag,
    check_flags,
    warn,
)
from ehdd_gym.model import build_model
from ehdd_gym.progress import Progress
from ehdd_gym.resources import spell_count
from solvers.adapters.actors import Actor, OwnActor
from solvers.adapters.caller import describe_error
from solvers.adapters.forms import check_on_env, find_forms
from solvers.adapters.generators import draws_from_process
from solvers.adapters.isolation import Isolation, Isolator, StartAgain
from solvers.adapters.pairing import pair
from solvers.adapters.playing import Player
from solvers.adapters.probe import PolicyProbe, is_error_in_probabilities
from solvers.adapters.target import Target
from solvers.core.hints import PolicyLike, ScoringMethod
from solvers.core.notes import join_notes
from solvers.core.policy import SensorPlans
from solvers.evaluation.table import MAX_STATES, chain_of
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.limit import UnprovenError

Result = TypeVar("Result")

SETTLES_TOO_SLOWLY = "the batteries settle too slowly for the long run to be proven"
_NOT_COPIED = "cannot be scored on a copy. Give a separate env for scoring, wrapped alike."
_NOT_REPEATABLE = (
    "The seed does not fix this result, since the policy or the env draws from a source that cannot be copied, such as "
    "a global generator inside a library."
)


@dataclass(frozen=True)
class Scoring:
    """The options of `evaluate`, checked."""

    deterministic: bool = True
    method: ScoringMethod = "auto"
    episodes: int | None = None
    seed: int = 0
    copy: bool = True
    errors_follow: bool = False  # whether the same plan will be asked for P_e after the value

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("auto", "exact", "simulate"))
        check_count("seed", self.seed, 0)
        check_flag("copy", self.copy)
        check_flags(deterministic=self.deterministic)
        if self.episodes is not None:
            check_count("episodes", self.episodes, 2)


class OnModel(NamedTuple):
    """What a simulation of the model needs to know of a policy."""

    isolation: Isolation
    probe: PolicyProbe

    @contextmanager
    def actor(self, count: int) -> Iterator[Actor]:
        """For the episodes of this many networks, from their start."""
        is_table = not self.probe.obstacle and not self.probe.may_share_draws
        if self.probe.is_asked_row_by_row and not is_table:
            with self.isolation.episode_for_each_row(count) as actor:
                yield actor
        else:
            with self.isolation.episode(renews_jax_keys=not is_table) as actor:
                yield actor


class EvaluationPlan:
    """It refuses a policy that does not fit the env. Between runs it keeps the policy's table, which can be large."""

    def __init__(self, policy: PolicyLike, target: Target, options: Scoring) -> None:
        self._policy, self._passed, self.options = policy, target, options
        self._pairing = pair(policy, target, options.deterministic)
        self.target, self.model = self._pairing.target, build_model(self._pairing.target.scenario)
        self._probe: PolicyProbe | None = None
        self._chain: PolicyChain | None = None
        self._isolator = Isolator(options.seed, copies_policy=options.copy or not self._pairing.actor.callers)
        self._is_tried, self._is_repeatable = False, True
        if self._pairing.warning:
            warn(self._pairing.warning, ChangedProblemWarning)

    @property
    def is_played(self) -> bool:
        return bool(self._pairing.reason_to_play)

    @property
    def is_in_doubt(self) -> bool:
        """Whether even a result from a table is not exact, as when scoring changed the user's own objects."""
        return self._isolator.is_in_doubt

    @property
    def note(self) -> str:
        """It is complete only once a run has ended."""
        on_env = self.target.describe_changes(), "" if self.is_played else self.target.time_limit_note
        on_copies = self._isolator.note, "" if self._is_repeatable else _NOT_REPEATABLE
        return join_notes(*on_env, self.target.multiplier_note, self._pairing.note, self._pairing.warning, *on_copies)

    def sensor_plans(self) -> SensorPlans | None:
        """Return each sensor's own plans, if the figures of the network follow from those alone."""
        model, actor = self.model, self._pairing.actor
        is_separable = model.limits_mean and model.has_summed_reward and not self.target.replay
        if not (is_separable and isinstance(actor, OwnActor)) or self.is_played or self.options.method == "simulate":
            return None
        is_alike = np.array_equal(actor.policy.physics.kind, model.kind)
        return actor.policy.sensor_plans() if is_alike else None

    def check(self, may_disturb_env: bool = True) -> None:
        """Raises now what scoring would raise later. An env is disturbed only if it must be played as it is."""

        def play_once() -> None:
            if self.is_played and not may_disturb_env:
                if nesting.layers_of(self._isolator.isolate().env)[0] is nesting.layers_of(self.target.env)[0]:
                    raise InputError(f"env: {_NOT_COPIED} {self._isolator.note}")
                self._player().play_round()

        self._attempt(play_once)

    def requests(self, states: np.ndarray, name: str) -> np.ndarray:
        """The units that the policy asks for in these states, for a map."""

        def ask() -> np.ndarray:
            if self.is_played and not self._pairing.reads_states:
                raise InputError(f"{name}: has no power map, since {self._pairing.reason_to_play}. Leave it out.")
            with self._isolator.isolate().episode(renews_jax_keys=False) as actor:
                return actor.act(states)

        return self._attempt(ask)

    def run(
        self,
        figure: str,
        method: ScoringMethod,
        exactly: Callable[[PolicyChain], Result],
        on_model: Callable[[OnModel, str], Result],
        on_env: Callable[[Player, str], Result],
        most_states: int = MAX_STATES,
    ) -> Result:
        """The two ways to simulate are told why there is no exact result. `most_states` limits only `"auto"`."""

        def choose() -> Result:
            reason = self._reason_to_simulate(method)
            if not reason:
                try:
                    if method == "auto" and self.target.scenario.n_states > most_states:
                        raise TooLargeError
                    if chain := self._table_chain():
                        return exactly(chain)
                    reason = self._reason_to_simulate(method)
                except TooLargeError as error:
                    if method == "exact":
                        raise
                    size = f"{spell_count(self.target.scenario.n_states)} joint states"
                    reason = SETTLES_TOO_SLOWLY if isinstance(error, UnprovenError) else size
            if method == "exact":
                raise InputError(f'method: no exact {figure} is possible, as {reason}. Use method="auto".')
            if self._probe is not None:
                self._is_repeatable = self._probe.is_repeatable()
                return on_model(OnModel(self._isolator.isolate(), self._probe), reason)
            first, second = self._player().play_round(), (player := self._player()).play_round()
            is_same = np.array_equal(first.states, second.states) and np.array_equal(first.applied, second.applied)
            self._is_repeatable = is_same and not draws_from_process(player.play_round)
            return on_env(self._player(), reason)

        with Progress(f"Finding the {figure}"):
            result = self._attempt(choose)
        if method == "exact" and self.is_in_doubt:
            raise InputError(f'method: no exact {figure} is possible. {self._isolator.note} Use method="auto".')
        return result

    def exact_chain(self) -> PolicyChain:
        """For a figure that cannot be simulated."""

        def find() -> PolicyChain:
            if self._reason_to_simulate("exact") or not (chain := self._table_chain()):
                raise InputError(
                    f"policy: has no exact values by state, as {self._reason_to_simulate('exact')}. "
                    "solvers.evaluate can simulate its value from the start."
                )
            return chain

        return self._attempt(find)

    def _reason_to_simulate(self, method: ScoringMethod) -> str:
        if self._probe is None:
            return self._pairing.reason_to_play
        if method == "simulate":
            return "asked for"
        return "the harvest is replayed" if self.target.replay else self._probe.obstacle

    def _table_chain(self) -> PolicyChain | None:
        """None if asking the policy in every state shows that it is no table after all."""
        assert self._probe is not None
        if self._chain is None:
            isolation = self._isolator.isolate()
            with isolation.episode(renews_jax_keys=False) as actor:
                chain = chain_of(self.model, actor)
                self._chain = chain if self._probe.confirm(isolation, actor) else None
        return self._chain

    def _player(self) -> Player:
        return Player(self._pairing, self._isolator.isolate(), self.options.seed)

    def _try_the_policy(self) -> None:
        if not self.is_played:
            try:
                self._probe = PolicyProbe(self._pairing, self._isolator)
            except Exception as error:
                self._isolator.start_again_after(error)
                if self.target.env is None or is_error_in_probabilities(self._pairing.actor, error):
                    raise
                # It may take only its env's own batch, or know only the states that it can reach.
                reason = f"the policy fails with {describe_error(error)} on observations that are not its env's own"
                raise StartAgain(reason) from error
        elif self._pairing.actor.callers:
            player = self._player()
            questions = player.trial_questions()
            find_forms(self._pairing, self._isolator, player.isolation, questions, player.env_size)
            check_on_env(self._pairing, self._isolator, questions, player.env_size)
        self._is_tried = True

    def _attempt(self, job: Callable[[], Result]) -> Result:
        """A copy can show at any time that it needs more than it was given. The job then starts again."""
        given = self._isolator.warnings
        while True:
            try:
                with self._isolator.watching(self._pairing):
                    if not self._is_tried:
                        self._try_the_policy()
                    result = job()
                break
            except StartAgain as restart:
                reason_to_play = restart.reason_to_play or self._pairing.reason_to_play
                self._pairing = pair(self._policy, self._passed, self.options.deterministic, reason_to_play)
                self._probe, self._chain, self._is_tried = None, None, False
        for message in self._isolator.warnings:
            if message not in given:
                warn(message)
        return result
