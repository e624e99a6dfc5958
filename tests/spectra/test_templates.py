"""Templates that are fitted to a field and taken off it, on skies of known content."""

import numpy as np
import pytest

from cmilc_hpc.sky.simulation import gaussian_alm
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.spectra.regression import regress, weighted_sum
from cmilc_hpc.sphere import sht

LMAX = 84
ELL = np.arange(LMAX + 1)
WHITE = 1.0 * (ELL >= 2)


def draw(spectrum, count, label):
    return np.array([gaussian_alm(spectrum, label, index) for index in range(count)])


def test_taking_off_templates_leaves_the_rest_of_the_power():
    """Least squares would take three modes of the 21 and of the 39 with them: 14% and 8%."""
    members, templates, fields = Binning(2, 7, 3).members(), draw(WHITE[:8], 3, "t"), draw(WHITE[:8], 1500, "f")
    left = []
    for field in fields + 3 * templates.sum(axis=0):
        rest = field - weighted_sum(templates, members.T @ regress(field, templates, members, 1.0).weights)
        left.append(members * (2 * ELL[:8] + 1) @ sht.cross_spectrum(rest, rest))
    assert np.mean(left, axis=0) / [21, 39] == pytest.approx(1, abs=0.04)


def test_the_chi_squared_of_useless_templates_follows_the_fields_spectrum():
    """Both are brightest at the lowest l, where a test that took the field as white would see a correlation."""
    steep, members = WHITE[:18] / (1 + ELL[:18]) ** 3, Binning(2, 17, 16).members()
    templates = draw(steep, 2, "t")
    chi2 = [regress(field, templates, members, 1.0).chi2[0] for field in draw(steep, 500, "f")]
    assert np.mean(chi2) == pytest.approx(2, abs=0.3)
