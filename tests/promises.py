"""Describes the seeded episodes that a release promises.

tests/released has a folder for each release's commit, with what that release added. They are never regenerated.
"""

import gymnasium as gym
import numpy as np

import ehdd_gym  # noqa: F401  (registers the ids)

EPISODE_OPTIONS = {
    "plain": {},
    "hard": {"constraint": "hard"},
    "options": {"lifetime": "geometric", "reward": "sampled", "fusion": True},
    "replay": {"replay": [0, 0, 3, 7, 9, 4, 1, 0, 2, 8, 5], "shared_sun": False},
    "losses": {"wake_cost_units": 1, "leakage": 0.1, "shared_harvest": True},
    "tables": {
        "channel_levels": 2,
        "channel_matrix": [[0.7, 0.3], [0.2, 0.8]],
        "reward_table": [[0, 1, 3, 4, 4, 5], [0, 2, 3, 5, 8, 9]],
    },
    "detection": {"objective": "detection"},
}


def _summary(steps):
    """The first slots in full, and sums that a change in any later slot would move."""
    weights = 1 + np.arange(len(steps)) % 7
    observations, rewards, terminated, truncated, infos = zip(*steps, strict=True)
    series = {"observation": observations, "reward": rewards, "terminated": terminated, "truncated": truncated}
    series |= {key: [info[key] for info in infos] for key in infos[0] if not key.startswith("_")}
    sums = {key: (weights @ np.reshape(values, (len(steps), -1))).tolist() for key, values in series.items()}
    return {"first_observations": np.ravel(observations[:3]).tolist(), **sums}


def seeded_episode(env_id, is_vector, options):
    """400 slots, which is past the end of every id's first episode."""
    env = gym.make_vec(env_id, 2, **options) if is_vector else gym.make(env_id, **options)
    start, _ = env.reset(seed=7)
    shape, choices, steps = env.action_space.shape, env.unwrapped.scenario.battery_capacity + 1, []
    for slot in range(400):
        action = (slot * slot + 3 * np.arange(np.prod(shape)).reshape(shape)) % choices
        steps.append(env.step(action))
        _, _, terminated, truncated, _ = steps[-1]
        if not is_vector and (terminated or truncated):
            env.reset()
    return {"start": start.ravel().tolist(), **_summary(steps)}
