"""How hard the planner works."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """It is counted in operations and samples, and not in seconds, so that one scenario gives one policy."""

    # For the fit of one sensor. More sensors get more, as the square root of their number.
    operations: float = 1e10
    # The most episodes with which one policy is tried against another.
    most_episodes: int = 2048
    # The most pairs of networks that a fit simulates, and the most local states that it gives a value of their own.
    most_pairs: int = 600
    most_local_states: int = 200_000
    # The share of its correction that each round of a fit takes. The small ones at the end average the noise away.
    step_sizes: tuple[float, ...] = (0.6,) * 4 + (0.4,) * 4 + (0.25,) * 4 + (0.12,) * 4


DEFAULT_EFFORT = Effort()
