"""The way back from needlet maps to harmonics."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cmilc_hpc.sky.simulation import gaussian_alm
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.needlets import Needlets

LMAX = 84
WHITE = 1.0 * (np.arange(LMAX + 1) >= 2)


@given(peaks=st.lists(st.integers(3, LMAX), max_size=4, unique=True), lmax=st.integers(2, LMAX))
def test_needlet_maps_give_back_their_harmonics(peaks, lmax):
    needlets = Needlets((0, *sorted(peaks)), LMAX)
    alm = gaussian_alm(WHITE, "field")
    rebuilt = needlets.harmonics(lambda scale: needlets.coefficients(alm, scale), lmax)
    np.testing.assert_allclose(rebuilt, sht.resize(alm, lmax), atol=1e-10)
