"""The frames other than cosine needlets, against their formulas and against the plain ILCs."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sky_files import FREQS, FWHMS, LMAX, NSIDE, pixels_of, sky
from support import assert_same_fits, small_config, store_of, summary_of

from cmilc_hpc import CmilcError, separate
from cmilc_hpc.config.frames import SHAPES, choose_needlets
from cmilc_hpc.config.schema import NeedletsConfig
from cmilc_hpc.sphere import sht


def frame(lmax, lmin=0, **settings):
    return choose_needlets(NeedletsConfig.model_validate(settings), lmin, lmax)


def powers(needlets):
    return np.array([np.pad(needlets.window(j), (0, needlets.lmax - needlets.limit(j))) ** 2 for j in needlets.scales])


@given(shape=st.sampled_from(list(SHAPES)), lmax=st.integers(8, 2000), share=st.sampled_from([0, 0.05, 0.3]))
def test_every_default_frame_is_tight_and_has_modes_in_each_scale(shape, lmax, share):
    lmin = int(share * lmax)
    needlets = frame(lmax, lmin, shape=shape)
    assert_allclose(powers(needlets).sum(axis=0), np.arange(lmax + 1) >= lmin, atol=1e-12)
    assert list(needlets.peaks) == sorted(set(needlets.peaks))
    assert shape == "cosine" or min(map(needlets.modes, needlets.scales)) > 60


@pytest.mark.parametrize(
    "settings",
    [{"shape": "gaussian", "fwhm_arcmin": [600, 120, 60, 30]}, {"shape": "mexican", "merge": [0, 14, 17, 19]}],
)
def test_scales_that_would_peak_beyond_lmax_become_one(settings):
    needlets = frame(64, **settings)
    assert needlets.peaks.count(64) == 1 and needlets.peaks[-1] == 64
    assert_allclose(powers(needlets).sum(axis=0), 1)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_scales_that_reach_a_multipole_give_back_all_below_it(shape):
    needlets = frame(120, shape=shape)
    alm = sht.white_alm(np.random.default_rng(0), 120)
    assert_allclose(needlets.harmonics(lambda j: needlets.coefficients(alm, j), 40), sht.resize(alm, 40), atol=1e-11)


def test_gaussian_windows_are_differences_of_healpys_beams():
    wide, narrow = (hp.gauss_beam(np.radians(fwhm / 60), 200) ** 2 for fwhm in (400, 100))
    squared_windows = powers(frame(200, shape="gaussian", fwhm_arcmin=[400, 100]))
    assert_allclose(squared_windows, [wide, narrow - wide, 1 - narrow], atol=2e-6)


def test_a_mexican_needlet_has_its_formula():
    x = (np.arange(301) / 1.3**15) ** 2
    needlets = frame(300, shape="mexican", merge=[0, 15, 16])
    # The squares of all the needlets add up to 1 / (8 ln B), as the integral of x² exp(−2x) dx / x is 1/4.
    assert_allclose(powers(needlets)[1], 8 * np.log(1.3) * (x * np.exp(-x)) ** 2, atol=5e-4)
    assert needlets.peaks[1] == round(1.3**15)


@pytest.mark.parametrize("needlets", [{"shape": "harmonic", "edges": [0, 20, 41]}, {"shape": "pixel"}])
def test_a_plain_ilc_has_one_covariance_in_each_bin(needlets):
    alm = sky()["total"]
    ell, m = hp.Alm.getlm(LMAX)
    instrument = {"freq_ghz": FREQS, "fwhm_arcmin": FWHMS}
    separation = separate(list(map(pixels_of, alm)), instrument, methods="NILC", needlets=needlets, iterations=8)

    def beam(fwhm):
        return hp.gauss_beam(np.radians(fwhm / 60), LMAX, pol=True)[ell, 2]

    data = alm[:, 2] * [beam(40) / beam(fwhm) for fwhm in FWHMS] * (ell >= 2)
    expected = np.zeros(len(ell), complex)
    bins = np.digitize(ell, needlets.get("edges", [0]))
    for inside in (bins == number for number in set(bins)):
        covariance = (data[:, inside] * np.where(m[inside], 2, 1) @ data[:, inside].conj().T).real
        weights = np.linalg.solve(covariance, np.ones(len(FREQS)))
        expected[inside] = weights @ data[:, inside] / weights.sum()
    expected = hp.alm2map(expected, NSIDE)
    assert_allclose(separation.maps["NILC"]["total"], expected, atol=1e-4 * expected.std())


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["gaussian", "mexican", "harmonic", "pixel"])
def test_the_rules_and_an_ensemble_agree_in_any_frame(shape, tmp_path):
    config = small_config(tmp_path, sky={"splits": True}, needlets={"shape": shape}, a_lens=[1])
    rows = summary_of(config, tmp_path / "rules")
    assert_same_fits(summary_of(config | {"parallel": {"ensemble_from": 1}}, tmp_path / "ensemble"), rows)


@pytest.mark.parametrize(
    ("needlets", "words"),
    [
        ({"shape": "gaussian", "peaks": [0, 30]}, "needlets.peaks is for the shape cosine, not gaussian"),
        ({"edges": [0, 30]}, "needlets.edges is for the shape harmonic, not cosine"),
        ({"shape": "gaussian", "fwhm_arcmin": [60, 120]}, "from the widest"),
        ({"shape": "mexican", "merge": [3, 12]}, "rising from 0"),
        ({"shape": "harmonic", "edges": [0, 70]}, "at or below lmax = 64"),
        ({"shape": "harmonic", "edges": [0, 3]}, "too few for the covariance.*Widen it"),
    ],
)
def test_a_frame_that_cannot_be_made_is_refused(needlets, words, tmp_path):
    with pytest.raises(CmilcError, match=words):
        store_of(small_config(tmp_path, needlets=needlets), tmp_path)
