"""One number for an algorithm: its scores on the ids of `ehdd_gym.SUITE`, after a budget of env steps."""
