"""Networks for the solvers' own simulations."""

from typing import Any

import numpy as np

from ehdd_gym.dynamics import Networks
from ehdd_gym.scenario import Scenario


def started_networks(scenario: Scenario, keys: np.ndarray, counts_steps: bool = False, **options: Any) -> Networks:
    """Return a network for each key, at the start of an episode. Nobody may read the rewards of its steps.

    Networks with the same key meet the same channels, harvests and events whatever they do: *common random numbers*.
    """
    networks = Networks(scenario, len(keys), pays=False, counts_steps=counts_steps, **options)
    networks.streams[:] = keys
    networks.restart()
    return networks
