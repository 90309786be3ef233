"""One slot for a batch of networks: the only place where a state advances."""

from ehdd_gym.dynamics.networks import Networks, check_reward_option, episode_slots
from ehdd_gym.dynamics.slot import Slot
from ehdd_gym.dynamics.streams import stream_keys
from ehdd_gym.dynamics.tape import Tape, TapedSlot

__all__ = ["Networks", "Slot", "Tape", "TapedSlot", "check_reward_option", "episode_slots", "stream_keys"]
