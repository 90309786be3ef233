"""One slot for a batch of networks: the only place where a state advances."""

from ehdd_gym.dynamics.networks import Networks, Slot, applied_actions, stream_keys, trimmed

__all__ = ["Networks", "Slot", "applied_actions", "stream_keys", "trimmed"]
