"""The pieces of the likelihood `marginal`, and of delensing, each against skies or numbers of known content."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmilc_hpc.likelihood.anisotropy import fit_zones
from cmilc_hpc.likelihood.delensing import smooth_share
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.sky.simulation import Sky, cmb_alm, gaussian_alm, lensing_template_alm
from cmilc_hpc.spectra.broad_bands import BroadBands
from cmilc_hpc.spectra.master import Binning, build_master, mask_harmonics
from cmilc_hpc.spectra.templates import Subtracted
from cmilc_hpc.spectra.tracers import find_tracers
from cmilc_hpc.spectra.zones import Zones
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix

LMAX, PIXELS = 84, Healpix(64)
ELL = np.arange(LMAX + 1)
WHITE, BINNING = 1.0 * (ELL >= 2), Binning(2, LMAX, 16)
LATITUDE = np.abs(PIXELS.directions(np.arange(PIXELS.size))[:, 2])


def draw(spectrum, count, label):
    return np.array([gaussian_alm(spectrum, label, index) for index in range(count)])


def towards_the_plane(alm):
    """Return a field whose power rises some thirty times from the pole to the mask's edge."""
    return PIXELS.analyse(PIXELS.synthesise(alm[None]) * np.exp(-3 * LATITUDE), LMAX)[0]


@pytest.fixture(scope="module")
def master():
    return build_master(
        mask_harmonics(np.sin(np.pi / 2 * np.clip(5 * LATITUDE - 1.5, 0, 1)) ** 2, LMAX), np.ones(LMAX + 1), BINNING
    )


@pytest.fixture(scope="module")
def bands(master):
    return BroadBands(BINNING, np.ones(LMAX + 1), master)


@pytest.fixture(scope="module")
def zones(bands):
    dust = towards_the_plane(gaussian_alm(WHITE, "dust"))
    return Zones(bands, bands.apply_mask(np.array([[dust], [0 * dust]])))


@given(seed=st.integers(0, 10**6), foregrounds=st.integers(0, 3))
def test_the_tracers_count_the_foregrounds_and_hold_no_cmb(master, seed, foregrounds):
    rng = np.random.default_rng(seed)
    depths = 10 ** rng.uniform(-1, 1, (6, 1))
    # Spectra that are orthogonal to each other and to the CMB's, in units of the noise, so that all are bright.
    spectra = depths * np.linalg.qr(np.hstack([1 / depths, rng.normal(size=(6, foregrounds))]))[0][:, 1:]
    channels = draw(WHITE, 12, seed).reshape(2, 6, -1) * depths
    channels[0] += 10 * spectra @ draw(WHITE, 3, "foregrounds")[:foregrounds]
    found = find_tracers(channels, master, 2)
    assert found.brightness == pytest.approx([100] * foregrounds, rel=0.3)
    channels[0] += 100 * gaussian_alm(WHITE, "cmb")
    np.testing.assert_allclose(np.abs(find_tracers(channels, master, 2).alm), np.abs(found.alm), atol=1e-6)


def test_an_isotropic_field_is_alike_in_all_zones_and_scatters_as_predicted(bands, zones):
    count, (lensing, tensor) = 300, theory("BB", LMAX)
    spectrum = lensing + 0.01 * tensor
    powers = zones.powers(bands.apply_mask(draw(spectrum, count, "cmb"))) / (bands.windows @ spectrum)[:, None]
    sigma = zones.covariance.diagonal().reshape(zones.levels.shape) ** 0.5
    assert np.abs((powers.mean(axis=0) - 1) / sigma).max() < 4 / np.sqrt(count)
    # The prediction is for a white field, which the tensors are far from in the first band.
    assert (powers.std(axis=0) / sigma)[1:] == pytest.approx(1, abs=0.13)
    assert (powers.std(axis=0) / sigma)[0] == pytest.approx(1.2, abs=0.2)
    assert np.all(np.diff(zones.levels) > 0)


def test_what_the_mask_hides_stays_out_of_the_finer_bands(bands, zones):
    hidden = np.random.default_rng(0).normal(size=PIXELS.size) * (LATITUDE < 0.2)
    alm = PIXELS.analyse(hidden[None], 2 * LMAX)[0]
    power = zones.powers(bands.apply_mask(alm))[1] / (bands.windows[1] @ sht.cross_spectrum(alm, alm)[: LMAX + 1])
    assert power.max() < 0.01


@given(
    amplitude=st.floats(-1, 30), isotropic=st.lists(st.floats(1, 10), min_size=3, max_size=3), noise=st.floats(0, 10)
)
def test_exact_zones_return_the_residual_whatever_the_cmb(zones, amplitude, isotropic, noise):
    isotropic, noise = np.array(isotropic)[:, None] + 3, noise * zones.levels**0.5
    powers = np.array([isotropic + amplitude * zones.levels + noise, noise, 0 * noise])
    found = fit_zones(Subtracted(None, powers, zones.areas, zones.levels, zones.covariance), np.ones(3), np.ones(3))
    assert found.amplitude == pytest.approx(amplitude, abs=1e-3)
    assert found.excess == pytest.approx(amplitude, abs=1e-3)
    assert found.chi2 < 1e-3


@pytest.mark.parametrize(("taken", "even"), [([7, 7, 7, 7, 7], True), ([9, 9, 7, 3, 0], False)])
def test_uneven_delensing_does_not_pass_for_foregrounds(zones, taken, even):
    taken = np.tile(taken, (3, 1)) * 1.0
    measured = Subtracted(None, np.array([10 - taken, 0 * taken, taken]), zones.areas, zones.levels, zones.covariance)
    found = fit_zones(measured, np.ones(3), np.full(3, 10))
    assert (found.delensed, found.amplitude) == (even, pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize("a_lens", [0, 0.3, 0.8])
def test_a_simulated_template_leaves_its_share_of_the_lensing_and_all_the_tensors(a_lens):
    sky, (lensing, tensor) = Sky(r=0.02, lensing=0.5), theory("BB", 200)
    left = cmb_alm(sky, 0, "B", 200) - lensing_template_alm(sky, 0, a_lens, 200)
    ratio = sht.cross_spectrum(left, left)[2:] / (0.5 * a_lens * lensing + 0.02 * tensor)[2:]
    assert np.average(ratio, weights=np.arange(2, 201)) == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize(
    ("truth", "gain"),
    [(np.full(12, 0.7), 2), (np.append([0, 0.2], np.full(10, 0.7)), 0.9), (np.linspace(0.3, 0.8, 12), 0.9)],
    ids=["even", "filtered", "rising"],
)
def test_the_share_that_a_template_removes_is_known_as_well_as_claimed(truth, gain):
    rng, ell = np.random.default_rng(0), 9.5 + 16 * np.arange(12)
    unit, rest = np.diag(2 / (16 * ell)), 1.05 - truth
    sigma = np.sqrt((truth**2 + 2 * truth * rest + rest**2 * unit.diagonal()) * unit.diagonal())
    found = [smooth_share(truth + sigma * rng.normal(size=12), rest, np.ones(12), ell, unit) for _ in range(100)]
    errors = np.array([share - truth for share, _ in found])[:, 1:6]
    claimed = np.array([covariance.diagonal() for _, covariance in found])[:, 1:6] ** 0.5
    assert np.sqrt(np.mean((errors / claimed) ** 2)) < 1.4
    assert np.mean(sigma[1:6] / errors.std(axis=0)) > gain
