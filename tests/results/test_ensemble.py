"""The statistics of an ensemble, against numpy and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmilc_hpc.results.ensemble import RunningCovariance, statistics_of_r

SEEDS = st.integers(0, 2**32 - 1)


@given(seed=SEEDS, count=st.integers(2, 30), level=st.floats(0, 1e6))
def test_the_running_covariance_is_numpys(seed, count, level):
    values, running = level + np.random.default_rng(seed).normal(size=(count, 3)), RunningCovariance(3)
    for one in values:
        running.add(one)
    assert running.mean == pytest.approx(values.mean(axis=0))
    assert running.covariance == pytest.approx(np.cov(values.T), abs=1e-8)


def test_the_statistics_of_r():
    fits = [{"r": r, "sigma_r": 2.0, "upper_95": r + 1} for r in (-1.0, 2.0, 8.0)] + [{}]
    rows = [one | {"method": "m", "a_lens": 1, "likelihood": name} for name in ("data", "residual") for one in fits]
    estimate, forecast = statistics_of_r(rows, 1.0)
    wanted = {"count": 3, "failed": 1, "mean_r": 3, "scatter_r": 21**0.5, "mean_sigma_r": 2}
    assert {name: forecast[name] for name in wanted} == pytest.approx(wanted)
    assert not {"mean_pull", "scatter_pull", "coverage_68", "coverage_95"} & set(forecast)
    wanted |= {"mean_pull": 1, "scatter_pull": 21**0.5 / 2, "coverage_68": 2 / 3, "coverage_95": 2 / 3}
    assert {name: estimate[name] for name in wanted} == pytest.approx(wanted)
