"""Templates that are fitted to a field and taken off it, on skies of known content."""

import numpy as np
import pytest
from zoned_sky import ELL, WHITE, draw

from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.spectra.regression import regress, weighted_sum
from cmilc_hpc.sphere import sht


def test_taking_off_templates_leaves_the_rest_of_the_power():
    """Least squares would take three modes of the 21 and of the 39 with them: 14% and 8%."""
    members = Binning(2, 7, 3).members()
    templates, fields = draw(WHITE[:8], 3, "t"), draw(WHITE[:8], 1500, "f")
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


@pytest.mark.filterwarnings("error")
def test_a_template_gets_no_weight_in_a_bin_where_it_holds_nothing():
    (field,) = draw(WHITE[:8], 1, "f")
    template = sht.filtered(field, ELL[:8] >= 5)
    regression = regress(field, template[None], Binning(2, 7, 3).members(), 1.0)
    assert regression.weights[:, 0] == pytest.approx([0, 1], abs=1e-6)
    assert regression.chi2[0] == 0
