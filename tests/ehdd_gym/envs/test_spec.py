import gymnasium as gym
import numpy as np

from ehdd_gym.wrappers import CentredReward, DualAscent


def test_a_spec_goes_into_json_whatever_form_its_numbers_have():
    for env in (
        CentredReward(gym.make("EHDD-v0", snr_db=np.float32(3)), np.float32(1.5)),
        DualAscent(gym.make("EHDD-v0"), np.float32(0.5), episodes_per_update=np.int64(2)),
        gym.make_vec("EHDD-v0", np.int64(2), autoreset_mode=gym.vector.AutoresetMode.SAME_STEP),
    ):
        spec = gym.envs.registration.EnvSpec.from_json(env.spec.to_json())
        assert type((gym.make_vec if isinstance(env, gym.vector.VectorEnv) else gym.make)(spec)) is type(env)
