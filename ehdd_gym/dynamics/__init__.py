"""One slot for a batch of networks: the only place where a state advances. `plain_step` is the one to read."""

from ehdd_gym.dynamics.networks import Networks, check_reward_option, episode_slots
from ehdd_gym.dynamics.slot import Slot
from ehdd_gym.dynamics.step_count import StepCount, count_steps, note_first_step
from ehdd_gym.dynamics.streams import stream_keys
from ehdd_gym.dynamics.transition_log import Transition, TransitionLog

__all__ = [
    "Networks",
    "Slot",
    "StepCount",
    "Transition",
    "TransitionLog",
    "check_reward_option",
    "count_steps",
    "episode_slots",
    "note_first_step",
    "stream_keys",
]
