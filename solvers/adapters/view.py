"""The layers that stand between the simulator and a policy, as functions that we call ourselves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.errors import UnclearPolicyError
from ehdd_gym.scenario import Scenario
from solvers.adapters.arrays import agree
from solvers.adapters.layers import Layer, Part, names_of


class View:
    """`layers` run from the inside out. Those that can only be played are passed over."""

    def __init__(self, layers: Sequence[Layer] = ()) -> None:
        self.layers, self.maps = layers, [layer for layer in layers if layer.wrapper is not None]
        self.action_encoding = next((layer.action_encoding for layer in layers if layer.action_encoding), None)
        self.maps_actions = any(layer.decoder for layer in self.maps)
        self.hiding = [layer for layer in layers if Part.OBSERVATIONS in layer.may_change]

    def observe(self, observations: Any) -> Any:
        for layer in self.layers:
            observations = layer.encoder(observations) if layer.encoder else observations
        return observations

    def decode(self, actions: Any) -> Any:
        for layer in reversed(self.layers):
            actions = layer.decoder(actions) if layer.decoder else actions
        return actions

    def check_lossless(self, scenario: Scenario) -> None:
        """A known encoding takes each number of the state alone. It loses nothing if their values stay distinct."""
        sizes = spaces.state_sizes(scenario)
        seen, distinct = np.minimum(np.arange(sizes.max())[:, None], sizes - 1), np.sum(sizes - 1)
        for layer in self.layers:
            if layer.encoder is None:
                continue
            seen, before = layer.encoder(seen), distinct
            if (distinct := np.count_nonzero(np.diff(np.sort(seen, axis=0), axis=0))) < before:
                raise _unreadable(f"{layer.name} clips or rounds them")

    def states_in(self, observations: Any, true_states: np.ndarray, scenario: Scenario) -> np.ndarray:
        """What a policy that takes states gets behind layers that may hide them."""
        known = View([layer for layer in self.layers if layer.is_known and layer.encoder])
        try:
            if not known.layers:
                return spaces.as_states(observations, scenario).reshape(true_states.shape)
            if isinstance(observations, np.ndarray) and agree(known.observe(true_states), observations):
                known.check_lossless(scenario)
                return true_states
        except ValueError:
            pass
        raise _unreadable(f"{names_of(self.hiding)} shows something else")


def _unreadable(reason: str) -> UnclearPolicyError:
    return UnclearPolicyError(
        f"policy: takes the env's raw observations, and {reason}. Pass the env inside that wrapper, or the scenario. "
        "Or pass a function that makes a raw observation from what this env shows, and calls the policy."
    )
