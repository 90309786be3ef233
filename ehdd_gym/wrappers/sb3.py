"""`DualAscent` for Stable-Baselines3's vector envs. It is imported only when one is given."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from ehdd_gym.envs.sb3 import EHDDVecEnv
from ehdd_gym.wrappers.multiplier import LearntMultiplier


class VecDualAscent(LearntMultiplier, VecEnvWrapper):
    """What `DualAscent` returns for a `VecEnv`. The price is scaled as our own `VecEnv` scales the reward."""

    def __init__(self, venv: VecEnv, *arguments: Any, **options: Any) -> None:
        VecEnvWrapper.__init__(self, venv)
        self._begin(venv, venv.num_envs, *arguments, **options)

    def reset(self) -> Any:
        self._restart()
        return self.venv.reset()

    def step_wait(self) -> tuple[Any, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, ended, infos = self.venv.step_wait()
        power_mw, own_penalties = (np.array([info[key] for info in infos]) for key in ("power_mw", "penalty"))
        penalties, core = self._penalty(power_mw), self.venv.unwrapped
        scale = core.reward_scale if isinstance(core, EHDDVecEnv) else 1.0
        for info, penalty in zip(infos, penalties.tolist(), strict=True):
            info["penalty"], info["multiplier"] = penalty, self.multiplier
        self._count(power_mw, ended)
        return observations, (rewards + scale * (own_penalties - penalties)).astype(rewards.dtype), ended, infos
