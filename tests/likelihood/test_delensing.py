"""The share of the lensing that a template removes, on skies and numbers of known content."""

import numpy as np
import pytest

from cmilc_hpc.likelihood.delensing import smooth_share
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.sky.simulation import Sky, cmb_alm, lensing_template_alm
from cmilc_hpc.sphere import sht


@pytest.mark.parametrize("a_lens", [0, 0.3, 0.8])
def test_a_simulated_template_leaves_its_share_of_the_lensing_and_all_the_tensors(a_lens):
    sky = Sky(r=0.02, lensing=0.5)
    lensing, tensor = theory("BB", 200)
    left = cmb_alm(sky, 0, "B", 200) - lensing_template_alm(sky, 0, a_lens, 200)
    ratio = sht.cross_spectrum(left, left)[2:] / (0.5 * a_lens * lensing + 0.02 * tensor)[2:]
    assert np.average(ratio, weights=np.arange(2, 201)) == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize(
    ("truth", "gain"),
    [(np.full(12, 0.7), 2), (np.append([0, 0.2], np.full(10, 0.7)), 0.9), (np.linspace(0.3, 0.8, 12), 0.9)],
    ids=["even", "filtered", "rising"],
)
def test_the_share_that_a_template_removes_is_known_as_well_as_claimed(truth, gain):
    rng = np.random.default_rng(0)
    ell = 9.5 + 16 * np.arange(12)
    cosmic_variance = 2 / (16 * ell)
    power_left = 1.05 - truth
    sigma = np.sqrt((truth**2 + 2 * truth * power_left + power_left**2 * cosmic_variance) * cosmic_variance)
    fits = [
        smooth_share(measured, power_left, np.ones(12), ell, np.diag(cosmic_variance))
        for measured in truth + sigma * rng.normal(size=(100, 12))
    ]
    errors = np.array([share - truth for share, _ in fits])[:, 1:6]
    claimed = np.array([covariance.diagonal() for _, covariance in fits])[:, 1:6] ** 0.5
    assert np.sqrt(np.mean((errors / claimed) ** 2)) < 1.4
    assert np.mean(sigma[1:6] / errors.std(axis=0)) > gain
