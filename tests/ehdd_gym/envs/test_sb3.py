def test_max_episode_steps_truncates():
    envs = ehdd_gym.sb3_vec_env(n_sensors=1, num_envs=2, max_episode_steps=3)
    envs.reset()
    steps = [envs.step(np.zeros((2, 1), int)) for _ in range(6)]
    assert [dones.all() for _, _, dones, _ in steps] == [False, False, True] * 2
    assert steps[2][3][0]["TimeLimit.truncated"]
