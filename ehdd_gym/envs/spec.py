"""Keeps an env's Gymnasium spec fit for JSON, which is how Minari stores and recovers an env."""

import os
from collections.abc import Mapping
from dataclasses import replace
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from ehdd_gym.registry import ENV_OPTIONS
from ehdd_gym.scenario import Scenario
from ehdd_gym.traces import Trace, as_trace, is_pandas

_OURS = ("scenario", *Scenario.model_fields, *ENV_OPTIONS, "num_envs", "autoreset_mode", "max_episode_steps")


def _as_json(value: Any) -> Any:
    if isinstance(value, Scenario):
        return value.to_dict()
    if isinstance(value, Trace):
        return _as_json(vars(value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, Mapping):
        return {key: _as_json(item) for key, item in value.items()}
    return [_as_json(item) for item in value] if isinstance(value, list | tuple | range) else value


class JsonSpec:
    """Gives `spec` back with its arguments as plain values, which make the same env."""

    _spec: EnvSpec | None = None
    _spec_is_plain = False

    @property
    def spec(self) -> EnvSpec | None:
        # Only on request, since a long replayed trace makes a long list.
        if self._spec is not None and not self._spec_is_plain:
            # A subclass may need its own arguments as they are.
            given = dict(self._spec.kwargs)
            if is_pandas(given.get("replay")):
                given["replay"] = as_trace(given["replay"])
            kwargs = {name: _as_json(value) if name in _OURS else value for name, value in given.items()}
            self._spec, self._spec_is_plain = replace(self._spec, kwargs=kwargs), True
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec, self._spec_is_plain = spec, False
