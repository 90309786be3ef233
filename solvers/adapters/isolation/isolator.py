"""Decides whether a copy or the user's own policy is scored, and says what became of the user's objects.

1. A copy is tried first. If calling it made nothing grow, the policy itself is asked once, and the two are compared.
2. If they differ, or only the copy fails, the policy itself is scored, with a warning.
3. If something did grow, the policy itself is left alone, and a note says that the copy could not be checked.
4. Afterwards, whatever changed among the user's objects all the same is named, and the result is not exact.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from ehdd_gym.envs import nesting
from solvers.adapters.caller import describe_error, policy_frames
from solvers.adapters.isolation import memory
from solvers.adapters.isolation.copying import CopySettings
from solvers.adapters.isolation.envs import OtherEnvWasRead, guarding, pausing
from solvers.adapters.isolation.episodes import Isolation
from solvers.adapters.isolation.reach import Place
from solvers.adapters.isolation.restart import StartAgain, start_again_after
from solvers.adapters.isolation.snapshot import Change, Snapshot
from solvers.adapters.isolation.threads import has_other_users, without_compiling
from solvers.adapters.isolation.trial import Ask, Effects, effects_of_asking, outcome_of, outcomes_agree, roots_of
from solvers.adapters.pairing import Pairing
from solvers.core.notes import join_notes

_MOST_NAMES = 4
_UNCHECKED = "A copy of the policy was scored, and could not be checked against the original, because"


def _listed(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - _MOST_NAMES:,} more" if len(distinct) > _MOST_NAMES else ""
    return ", ".join(distinct[:_MOST_NAMES]) + more


class Isolator:
    """Makes the `Isolation`s of one score. All its work is done inside `watching`."""

    def __init__(self, seed: int, copies_policy: bool) -> None:
        self._settings, self._copies_policy = CopySettings(seed), copies_policy
        self._is_original_called = self._is_checked = False
        self._written: set[str] = set()  # what a call may write without harm
        self._changed: list[str] = []
        self._doubt = self._on_check = self._on_fallback = self._on_env = ""

    @property
    def is_in_doubt(self) -> bool:
        """Whether a table of the policy's actions may not tell all, so that no result is exact."""
        return bool(self._changed or self._doubt)

    @property
    def warnings(self) -> list[str]:
        sentences = [self._on_fallback, self._on_env, self._doubt]
        if names := ", ".join(dict.fromkeys(self._settings.uncopied)):
            sentences.append(f"Scoring could not copy {names}. That was used as it is, and may have been changed.")
        if self._changed:
            sentences.append(
                f"Your own objects were changed during scoring: {_listed(self._changed)}. So the result is not exact, "
                "and may not be that of the policy as you passed it."
            )
        return [sentence for sentence in sentences if sentence]

    @property
    def note(self) -> str:
        return join_notes(self._on_check, *self.warnings)

    def isolate(self) -> Isolation:
        return self._isolate(self._settings)

    def start_again_after(self, error: Exception) -> None:
        """Raise `StartAgain` if a copy failed only because it shares a large array with the original."""
        start_again_after(error, self._settings)

    def _isolate(self, settings: CopySettings) -> Isolation:
        return Isolation(self._pairing.actor, self._pairing.target.env, self._plays, settings)

    @contextmanager
    def watching(self, pairing: Pairing) -> Iterator[None]:
        """For one attempt at a score. It raises `StartAgain` after an error that another attempt may not meet."""
        self._pairing, self._plays, settings = pairing, bool(pairing.reason_to_play), self._settings
        self._before = Snapshot(roots_of(pairing.actor, pairing.target.env if self._plays else None), reads_large=True)
        self._has_other_users = bool(self._before.objects) and has_other_users()
        settings.assigned, settings.copied_classes = self._before.assigned_names(), {}
        settings.buffers = memory.shared_buffers(filter(memory.is_array, self._before.objects))
        try:
            with ExitStack() as contexts:
                if pairing.actor.callers or self._plays:
                    contexts.enter_context(without_compiling())
                if not self._copies_policy:
                    self._use_originals(contexts)
                yield
        except Exception as error:
            self.start_again_after(error)
            if policy_frames(error) and not isinstance(error, OtherEnvWasRead):
                if self._is_checked and self._copies_policy:
                    self._fall_back(f"fails with {describe_error(error)}")
                if self._on_check and not self._is_original_called:
                    error.add_note(f"{self._on_check} With copy=False, the policy itself is scored.")
            raise
        finally:
            self._note_changes()

    def _agent_ids(self) -> set[int]:
        return {id(caller.agent) for caller in self._pairing.actor.callers}

    def _use_originals(self, contexts: ExitStack) -> None:
        """The env is still copied, unless the policy would lose touch with it."""
        actor, env = self._pairing.actor, self._pairing.target.env
        self._settings.kept, self._is_original_called = self._agent_ids(), True
        policy = Snapshot(roots_of(actor, None))
        if self._plays and policy.is_linked_with(Snapshot({"env": env})):
            self._settings.kept.add(id(env))
            self._on_env = "The env itself was stepped, since the policy is linked with it. Reset it before using it."
            contexts.enter_context(pausing(env))
            scored = set(map(id, nesting.parts_of(env)))
            held = [item for item in policy.objects if id(item) not in scored]
        else:
            held = policy.objects
        if not self._has_other_users:
            contexts.enter_context(guarding(held, env))
        elif any(map(nesting.is_env, held)):
            self._doubt = "The policy holds an env, and while other threads run we cannot see whether it reads that."

    def _may_be_changed_by_scoring(self, place: Place) -> bool:
        """Another thread may change whatever was copied, and a logger's daemon may change its library's objects."""
        if memory.is_array(place.item):
            return memory.is_large(place.item) or not self._has_other_users
        return not (self._has_other_users or place.belongs_to_a_library)

    def _note_changes(self) -> None:
        changes = self._before.changes(among=self._may_be_changed_by_scoring if self._copies_policy else None)
        harmless = {name for name, change in changes.items() if change is Change.SET and self._is_original_called}
        # An earlier attempt may have named a buffer that only the policy itself shows to be a reused one.
        self._changed = [name for name in [*self._changed, *changes] if name not in harmless | self._written]
        if harmless and not (self._copies_policy or self._on_fallback):
            self._on_check = f"Scoring set {_listed(sorted(harmless))}, and the result is for the policy after that."

    def _fall_back(self, difference: str) -> None:
        self._copies_policy, self._on_check = False, ""
        self._settings.uncopied.clear()
        self._on_fallback = (
            f"The policy itself was scored, because a copy of it {difference}. Pass copy=False to ask for that."
        )
        raise StartAgain

    def check(self, ask: Ask) -> None:
        """Compare a copy's answers with the policy's own. Raise `StartAgain` if the policy must be scored itself."""
        if not roots_of(self._pairing.actor, None):
            return
        if not self._copies_policy:
            # Its buffers may still hold this very batch, and would then seem never to be written.
            outcome_of(self.isolate(), lambda actor, _: ask(actor, slice(1)))
        # Looking into a copy copies variables that scoring may never use, so what fails there is not reported.
        settings = replace(self._settings, uncopied=[])
        try:
            effects = effects_of_asking(lambda: self._isolate(settings), ask)
        finally:
            self._settings.shares_large = settings.shares_large
        if self._copies_policy and (reason := self._reason_to_leave_alone(effects)):
            self._on_check = f"{_UNCHECKED} {reason}."
            return
        self._written |= effects.written
        if self._copies_policy:
            self._compare(ask)

    def _compare(self, ask: Ask) -> None:
        of_copy, self._is_original_called = outcome_of(self.isolate(), ask), True
        original = Isolation(self._pairing.actor, None, False, replace(self._settings, kept=self._agent_ids()))
        of_original = outcome_of(original, ask)
        if outcomes_agree(of_copy, of_original):
            self._is_checked = not isinstance(of_original, Exception)
            self._on_check = "" if self._is_checked else f"{_UNCHECKED} both fail on the trial observations."
        elif not outcomes_agree(of_original, outcome_of(original, ask)):
            self._on_check = f"{_UNCHECKED} it acts at random."
        else:
            self._fall_back(
                f"fails with {describe_error(of_copy)}" if isinstance(of_copy, Exception) else "acts differently"
            )

    def _reason_to_leave_alone(self, effects: Effects) -> str:
        grown, written = effects
        if grown:
            return f"calling it changes {_listed(grown)}"
        if self._has_other_users:
            return f"it writes to {_listed(sorted(written))} while another thread may use it" if written else ""
        leaked = {} if self._is_original_called else self._before.changes(False, self._may_be_changed_by_scoring)
        return f"calling the copy changed your own {_listed(leaked)}" if leaked else ""
