"""Copies a policy and its env for scoring.

The two are copied by one `Copier`, which keeps any link between them, such as a policy that reads its env's masks. The
env is copied once, and runs on from one episode to the next as the user's would. The policy is copied anew for each
episode, so that each starts from its memory as the user passed it.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import gymnasium as gym

from ehdd_gym.dynamics import Networks, stream_keys
from ehdd_gym.envs import nesting
from ehdd_gym.envs.nesting import SB3_VECTORS, loaded_classes
from solvers.adapters.actors import Actor, RowByRowActor
from solvers.adapters.isolation.copying import Copier, CopySettings
from solvers.adapters.isolation.envs import IdleNetworks, class_without_state, paused_settings, state_attributes


class Isolation(Copier):
    """Copies of an actor and of the env that it is scored on.

    Unless it `plays`, that env is copied without its state, and a policy that asks for the state raises `StartAgain`.
    """

    def __init__(self, actor: Actor, env: Any, plays: bool, settings: CopySettings) -> None:
        super().__init__(settings)
        self.plays, self.freezes_normalisers = plays, True
        self._actor, self._env, self._is_in_episode = actor, env, False
        self._ids_without_state = set() if plays or env is None else set(map(id, nesting.parts_of(env)))

    @property
    def env(self) -> Any:
        """The env's copy. Ask for it before the first episode, since what is first copied in one is thrown away."""
        return self.copy(self._env)

    @contextmanager
    def episode(self, renews_jax_keys: bool = True, place: int | None = None) -> Iterator[Any]:
        """Give a fresh copy of the actor, with random generators of its own. With a `place`, give just that caller."""
        self.renews_jax_keys, self._is_in_episode = renews_jax_keys, True
        callers = self._actor.callers
        agents_with_memory = [caller.agent for caller in callers if not caller.is_stock]
        if not agents_with_memory:
            self.copy(self._actor)  # It is copied outside the episode, so one copy serves them all.
        env_holds_agent = any(id(agent) in self._copies for agent in agents_with_memory)
        # Watching for PyTorch's draws doubles the time of a small network's call.
        may_draw = not all(caller.is_stock and caller.deterministic for caller in callers)
        try:
            with self.discarding(), self.generators.in_torch if may_draw else nullcontext():
                yield self.copy(self._actor if place is None else callers[place])
        finally:
            self._is_in_episode = False
            if env_holds_agent:  # The agent can then be copied anew only with its env.
                self._copies.clear()

    @contextmanager
    def episode_for_each_row(self, count: int) -> Iterator[Actor]:
        """Give an actor with a fresh copy for each row, for an agent that keeps the memory of just one network."""
        with self.episode():
            copiers = [copy.copy(self) for _ in range(count)]
            for copier in copiers:
                copier._copies = {}
            yield RowByRowActor([copier.copy(self._actor) for copier in copiers])

    def _instance(self, item: Any) -> Any:
        """Return the copy of an object. Envs, their simulators and their spaces need more than `Copier` knows."""
        if id(item) in self._ids_without_state:
            kind = class_without_state(item, self.copy(type(item)))
            return self._layer(item, kind, dict.fromkeys(state_attributes(item)))
        if isinstance(item, Networks):
            return self._simulator(item)
        if nesting.has_workers(item):
            return item if item.closed else self._out_of_workers(item)
        if nesting.is_env(item) or isinstance(item, gym.Space):
            return self._layer(item, self.copy(type(item)), self._settings_for(item))
        return super()._instance(item)

    def _settings_for(self, layer: Any) -> dict[str, Any]:
        """Return the attributes in which the copy of a layer or a space differs from it."""
        settings = paused_settings(layer)
        if not self.freezes_normalisers:
            settings.pop("_update_running_mean", None)
        if isinstance(layer, gym.Env | gym.Space) and vars(layer).get("_np_random") is None:
            # It would make its generator at the first draw, from the system's entropy.
            settings["_np_random"] = self.generators.for_numpy()
        return settings

    def _layer(self, layer: Any, kind: type, settings: dict[str, Any]) -> Any:
        """Return a copy of the layer, of this class and with these attributes."""
        if "class_attributes" in vars(layer):  # Stable-Baselines3's list of the class's members needs no copy.
            settings["class_attributes"] = layer.class_attributes
        return self._by_attributes(layer, kind, settings)

    def _simulator(self, networks: Networks) -> Networks:
        """Return a copy with draws of its own. One that is first met in an episode is the policy's, and not ours."""
        own = copy.deepcopy(networks, {id(networks.model): networks.model})
        own.streams[:] = stream_keys(self.generators.seeds, len(own.streams))
        own.__class__ = IdleNetworks if self._is_in_episode else Networks
        return own

    def _out_of_workers(self, vector_env: Any) -> Any:
        """Return a vector env like this one, but with copies of its workers' envs in this process."""
        nesting.check_workers(vector_env)
        makers = [partial(self.copy, own) for own in nesting.visit_copies(vector_env, _copy_in_worker)]
        if type(vector_env) is gym.vector.AsyncVectorEnv:
            modes = {name: getattr(vector_env, name) for name in ("observation_mode", "autoreset_mode")}
            return gym.vector.SyncVectorEnv(makers, **modes)
        if type(vector_env) in loaded_classes(SB3_VECTORS, "SubprocVecEnv"):
            return loaded_classes(SB3_VECTORS, "DummyVecEnv")[0](makers)
        raise copy.Error("A subclass has no counterpart that runs in one process.")


def _copy_in_worker(env: gym.Env) -> gym.Env:
    """Return a copy to send to the parent. Its classes are copies too, or unpickling would write into the parent's."""
    return Isolation(Actor(), env, True, CopySettings(shares_large=False, copies_all_classes=True)).env
