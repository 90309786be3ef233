import numpy as np
import pytest

from baselines.plots import harvest
from ehdd_gym.traces import fit_harvest


def test_the_fits_diagnostics():
    values = np.array([0, 5, 0, 0, 5, 0, np.nan, 5, 0, 0, 0, 5, 0])
    assert harvest.dark_spells(values, (0, 1)).tolist() == [2, 3]
    centred = values - np.nanmean(values)
    assert harvest.trace_autocorrelation(values, 3)[2] == pytest.approx(
        np.nanmean(centred[2:] * centred[:-2]) / np.nanvar(values)
    )
    assert harvest.chain_autocorrelation(fit_harvest([0, 1] * 9, 2), 3) == pytest.approx([1, -1, 1])
