"""Chooses how a policy is scored on an env. The value and P_e both follow that one choice.

A policy's value is what a plain loop over many episodes would measure with that object. A score goes one way: the
policy is adapted to the env (`pair`) and tried (`Probe`), and the plan runs the first of these that holds.

1. Exactly, from a table: every layer is known or a map, and the policy and the maps are fixed rules on the state.
2. Simulated on the model, many networks at once: the policy only draws, or keeps its memory in `state`.
3. Played in a plain loop: on the user's env if a layer or the policy needs that, and otherwise on a new one.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ehdd_gym.envs import nesting
from ehdd_gym.errors import (
    ChangedProblemWarning,
    InputError,
    TooLargeError,
    check_choice,
    check_count,
    check_flag,
    warn,
)
from ehdd_gym.model import build_model
from ehdd_gym.progress import Progress
from ehdd_gym.resources import spell_count
from solvers.adapters.actors import AgentActor, StateActor
from solvers.adapters.borrowing import leaving_no_trace
from solvers.adapters.caller import Question
from solvers.adapters.layers import names_of
from solvers.adapters.pairing import pair
from solvers.adapters.probe import Probe
from solvers.adapters.target import Target
from solvers.core.hints import EnvLike, PolicyLike, ScoringMethod
from solvers.core.notes import join_notes
from solvers.core.policy import Policy, SensorPlans
from solvers.evaluation.playing import Player, shown_at_starts
from solvers.evaluation.table import MAX_STATES, chain_of
from solvers.evaluation.warm_up import unsettled
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.limit import UnprovenError

Result = TypeVar("Result")

# A map is called once for each state, so beyond this a table would take minutes.
_MOST_MAPPED_STATES = 2_000_000


@dataclass(frozen=True)
class Scoring:
    """The options of `evaluate`, checked."""

    deterministic: bool = True
    method: ScoringMethod = "auto"
    episodes: int | None = None
    seed: int = 0
    errors_follow: bool = False  # whether the same plan will be asked for P_e after the value

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("auto", "exact", "simulate"))
        check_count("seed", self.seed, 0)
        check_flag("deterministic", self.deterministic)
        if self.episodes is not None:
            check_count("episodes", self.episodes, 2)


class EvaluationPlan:
    """It refuses a policy that does not fit the env. Between runs it keeps the policy's table, which can be large.

    It also refuses to step `training_env`, on which a model is still learning.
    """

    def __init__(
        self, policy: PolicyLike, target: Target, options: Scoring, training_env: EnvLike | None = None
    ) -> None:
        self.target, self.model, self.options = target, build_model(target.scenario), options
        self._pairing, self._training_env = pair(policy, target, options.deterministic), training_env
        self.actor = self._pairing.actor
        self._probe: Probe | None = None
        self._chain: PolicyChain | None = None
        if self._pairing.supplied.warning:
            warn(self._pairing.supplied.warning, ChangedProblemWarning)

    @property
    def probe(self) -> Probe:
        """The policy is first called here, and so not for a job that is refused for its size."""
        if self._probe is None:
            with self._calling():
                self._probe = Probe(self._pairing, self.target, self.options.method, self._shown_by_env)
        return self._probe

    def check(self) -> None:
        """Raise now whatever the policy's first calls, or an episode of an env that is played, show to be wrong."""
        if self.probe.reason_to_play:
            self._simulate("", lambda _, player: player and player.play_round())

    @property
    def own_notes(self) -> tuple[str, ...]:
        """What the policy's training env adds, or would add."""
        supplied = self._pairing.supplied
        maps = names_of(layer for layer in supplied.stacks[0] if layer.is_map)
        return tuple(
            filter(None, [maps and f"The model acts through {maps}, from its training env.", supplied.warning])
        )

    @property
    def note(self) -> str:
        time_limit = "" if self.probe.reason_to_play else self.target.time_limit_note
        return join_notes(self.target.describe_changes(), time_limit, self.target.multiplier_note, *self.own_notes)

    def sensor_plans(self) -> SensorPlans | None:
        """Return each sensor's own plans, if the figures of the network follow from those alone."""
        model, target, policy = self.model, self.target, getattr(self.actor, "inner", None)
        is_separable = model.limits_mean and model.has_summed_reward and not (target.replay or target.unknown)
        if not (is_separable and isinstance(policy, Policy)) or self.options.method == "simulate":
            return None
        return policy.sensor_plans() if np.array_equal(policy.physics.kind, model.kind) else None

    def requests(self, states: np.ndarray, name: str) -> np.ndarray:
        """The units that the policy asks for in these states, for a map."""
        actor, reason = self.actor, self.probe.reason_to_play
        if reason and not isinstance(actor, StateActor):
            raise InputError(f"{name}: has no power map, since {reason}. Leave it out.")
        with self._calling():
            return (actor.inner if reason and isinstance(actor, StateActor) else actor).act(states)

    def run(
        self,
        figure: str,
        method: ScoringMethod,
        exactly: Callable[[PolicyChain], Result],
        simulated: Callable[[str, Player | None], Result],
        most_states: int = MAX_STATES,
    ) -> Result:
        """`simulated` is told why, and gets a player if the model will not do. `most_states` limits only `"auto"`."""
        with Progress(f"Finding the {figure}"):
            probe, n_states, too_large = self.probe, self.target.scenario.n_states, ""
            most_states = min(most_states, _MOST_MAPPED_STATES) if probe.has_maps else most_states
            try:
                if method == "auto" and n_states > most_states:
                    raise TooLargeError
                if method != "simulate" and (chain := self._table_chain()):
                    return exactly(chain)
            except TooLargeError as error:
                if method == "exact":
                    raise
                if isinstance(error, UnprovenError):  # A simulation would not reach the long run either.
                    raise unsettled(f"The {figure}", is_played=False) from None
                too_large = f"{spell_count(n_states)} joint states"
            reason = probe.reason_to_play or ("asked for" if method == "simulate" else self._obstacle or too_large)
            if method == "exact":
                raise InputError(f'method: no exact {figure} is possible, as {reason}. Use method="auto".')
            return self._simulate(reason, simulated)

    def exact_chain(self) -> PolicyChain:
        """For a figure that cannot be simulated."""
        if not (chain := self._table_chain()):
            raise InputError(
                f"policy: has no exact values by state, as {self._obstacle}. "
                "solvers.evaluate can simulate its value from the start."
            )
        return chain

    @property
    def _obstacle(self) -> str:
        """Why there can be no table, whatever its size."""
        return self.probe.reason_to_play or ("the harvest is replayed" if self.target.replay else self.probe.obstacle)

    def _table_chain(self) -> PolicyChain | None:
        """None if the policy is no table, which may show only once it has been asked in every state."""
        if self._chain is None and not self._obstacle:
            with self._calling():
                chain = chain_of(self.model, self.actor)
                self.probe.ask_again()
            self._chain = None if self._obstacle else chain
        return self._chain

    def _simulate(self, reason: str, simulated: Callable[[str, Player | None], Result]) -> Result:
        actor, probe, seed = self.actor, self.probe, self.options.seed
        if isinstance(actor, StateActor) and isinstance(actor.inner, Policy):
            actor.inner = actor.inner.drawing_from(np.random.default_rng([seed, 4]))
        with self._calling():
            if not (probe.reason_to_play or probe.needs_plain_loop):
                return simulated(reason, None)
            self._check_may_step(probe.reason_to_play)
            return simulated(reason, Player(actor, self.target, bool(probe.reason_to_play), seed))

    def _calling(self) -> AbstractContextManager[None]:
        """For whatever may run the user's code. Our own policies on known layers run none, and may run side by side."""
        if not (self.actor.callers or self.target.unknown):
            return nullcontext()
        return leaving_no_trace(self.options.seed, [caller.agent for caller in self.actor.callers], self.target.env)

    def _check_may_step(self, reason: str) -> None:
        if reason and nesting.overlap(self.target.env, self._training_env):
            raise InputError(
                f"env: the model cannot be scored without stepping its training env, as {reason}. That would change "
                "the training. Give ScoreCallback a separate env, wrapped alike, with env=. In the suite, yield a "
                "policy that needs only its observations, or return it at the end."
            )

    def _shown_by_env(self, reason: str) -> Question:
        self._check_may_step(reason)
        actor = self.actor
        takes_masks = isinstance(actor, AgentActor) and "action_masks" in actor.callers[0].keywords
        return shown_at_starts(self.target.env, takes_masks and not actor.supplied.action_encoding)  # type: ignore[attr-defined]
