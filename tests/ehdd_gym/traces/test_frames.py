import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.envs.registration import EnvSpec
from trace_logs import LIGHT, TIMES, check

from ehdd_gym import InputError
from ehdd_gym.traces import fit_harvest, read_trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*missing at the same times")


def test_a_frames_column_of_times_is_not_lost_in_silence():
    assert read_trace(pd.DataFrame({"when": TIMES, "ghi": LIGHT})).step_s == 3600
    with pytest.raises(InputError, match=r"\['when', 'sent'\]"):
        read_trace(pd.DataFrame({"when": TIMES, "sent": TIMES, "ghi": LIGHT}))


@pytest.mark.filterwarnings("ignore:The chain harvests")
def test_a_series_keeps_its_times_and_gaps():
    series = pd.Series(LIGHT, TIMES)
    for same in (
        series,
        series[::-1],
        series.to_period(),
        series.set_axis(TIMES.astype(str)),
        series.astype("Float64"),
    ):
        check(read_trace(same))
    check(read_trace(series.to_frame("ghi").assign(temp=9.5)))
    holed = series.drop(TIMES[10:20])
    assert read_trace(holed).missing_share == 10 / 72
    with_nan = fit_harvest(holed.reindex(TIMES).tolist(), 2)
    assert np.array_equal(fit_harvest(holed, 2).harvest_matrix, with_nan.harvest_matrix)
    assert fit_harvest(holed, 2).step_s == 3600 and read_trace(pd.Series(LIGHT)).step_s is None

    env = gym.make("EHDD-Day-v0", replay=holed)
    copy = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert np.array_equal(env.reset(seed=1)[0], copy.reset(seed=1)[0])
    with pytest.raises(InputError, match="not all numbers"):
        read_trace(pd.Series(["a", "b"], TIMES[:2]))
