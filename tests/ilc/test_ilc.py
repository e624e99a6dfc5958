"""The weights and the cleaning of a whole scale, against slow dense solutions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cmilc_hpc.common import CmilcError, Communicator
from cmilc_hpc.ilc.cleaning import add_scales, clean_scale
from cmilc_hpc.ilc.methods import Constraints, Domain
from cmilc_hpc.ilc.probes import probe_alm
from cmilc_hpc.ilc.scale import Scale
from cmilc_hpc.ilc.weights import ConstraintError, channel_weights, constrained_weights, factorise
from cmilc_hpc.sky.bands import delta_band
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre
from cmilc_hpc.sphere.needlets import Needlets


def dense_weights(covariance, mixing, fractions=()):
    """Solve the Lagrange equations of one pixel."""
    channels, count = mixing.shape
    target = np.eye(count)[0]
    if len(fractions):
        free = dense_weights(covariance, mixing[:, : -len(fractions)])
        target[-len(fractions) :] = (1 - np.array(fractions)) * (free @ mixing[:, -len(fractions) :])
    system = np.block([[covariance, mixing], [mixing.T, np.zeros((count, count))]])
    return np.linalg.solve(system, np.r_[np.zeros(channels), target])[:channels]


@given(
    seed=st.integers(0, 1000),
    nulled=st.integers(0, 4),
    spare=st.integers(0, 4),
    fractions=st.lists(st.floats(0, 1), max_size=2),
)
def test_weights_equal_a_dense_solve_and_meet_their_constraints(seed, nulled, spare, fractions):
    rng = np.random.default_rng(seed)
    count = 1 + nulled + len(fractions)
    channels = count + spare
    data = rng.normal(size=(3, channels, 4 * channels))
    covariance = data @ data.swapaxes(1, 2)
    mixing = np.column_stack([np.ones(channels), rng.normal(size=(channels, count - 1))])
    whitener = np.eye(channels) + np.tril(rng.normal(0, 0.3, (channels, channels)), -1)
    factor = factorise(whitener @ covariance @ whitener.T)
    weights = channel_weights(factor, whitener, mixing, fractions=fractions)[..., 0]
    assert_allclose(weights, [dense_weights(matrix, mixing, fractions) for matrix in covariance], rtol=1e-6, atol=1e-8)
    assert_allclose(weights @ mixing[:, : 1 + nulled], [np.eye(1 + nulled)[0]] * 3, atol=1e-10)


def test_the_textbook_weights_equal_the_papers_closed_forms():
    """Eq. 12 for the CMB alone, and Eq. 19 for one nulled spectrum."""
    rng = np.random.default_rng(3)
    data = rng.normal(size=(5, 20))
    a, b = rng.normal(size=(2, 5))
    factor = factorise(data @ data.T)[None]
    inverse = np.linalg.inv(data @ data.T)
    aa, ab, bb = a @ inverse @ a, a @ inverse @ b, b @ inverse @ b
    assert_allclose(constrained_weights(factor, a[:, None], np.eye(1)).ravel(), a @ inverse / aa)
    weights = constrained_weights(factor, np.column_stack([a, b]), np.eye(2, 1)).ravel()
    assert_allclose(weights, (bb * a - ab * b) @ inverse / (aa * bb - ab**2))


def test_spectra_that_cannot_be_told_apart_fail():
    mixing = np.array([[1.0, 1, 2], [1, 2, 4], [1, 5, 10], [1, 7, 14]])
    with pytest.raises(ConstraintError, match="cannot tell"):
        channel_weights(np.eye(4)[None], np.eye(4), mixing)


def clean(scale, methods, alm):
    maps = {name: scale.needlets.coefficients(values, scale.index) for name, values in alm.items()}

    def read(name, rings):
        return maps[name][:, rings]

    probed = "split_difference" in maps
    return dict(clean_scale(scale, methods, list(maps), read, Communicator(), probed=probed))


def white(rng, count, lmax):
    return np.array([sht.white_alm(rng, lmax) for _ in range(count)])


@pytest.mark.parametrize("masked_weight", [1, 0.2])
def test_a_scale_equals_a_dense_ilc_in_every_pixel(masked_weight):
    rng = np.random.default_rng(0)
    needlets = Needlets((0, 16, 32), 32)
    bias = 0.03
    bands = tuple(map(delta_band, (40, 90, 150, 220, 340)))
    seds = mixing_matrix(bands, ["sync", "dust", "dust_beta"], Pivots(-2.8, 1.6, 18))
    sky = seds / np.abs(seds).max(axis=0) * [1, 20, 50, 5] @ white(rng, 4, 32)
    alm = {"noise": 0.3 * white(rng, 5, 32)}
    alm = {"total": sky + alm["noise"], **alm}
    domain = Domain(bias, masked_weight)
    methods = {
        "free": Constraints(domain=domain),
        "nulled": Constraints(("sync", "dust"), domain=domain),
        "partial": Constraints(("dust",), (("sync", 0.6),), domain=domain),
    }

    def mask(grid):
        return np.cos(grid.theta)[:, None] ** 2 * np.ones(grid.nphi)

    cleaned = clean(Scale(needlets, 1, bands, mask=mask), methods, alm)

    # The covariance is summed over pairs of pixels, with the Gaussian kernel as a Legendre series.
    grid = gauss_legendre(39)
    window = needlets.window(1)
    ell = np.arange(25)
    theta, phi = np.meshgrid(grid.theta, 2 * np.pi * np.arange(grid.nphi) / grid.nphi, indexing="ij")
    points = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]).reshape(3, -1)
    variance = 2 * (5 - 1) / (bias * np.sum((2 * np.arange(33) + 1) * window**2))
    cosines = np.linspace(-1, 1, 200_001)
    profile = np.polynomial.legendre.legval(cosines, (2 * ell + 1) * np.exp(-ell * (ell + 1) * variance / 2))
    data = {name: grid.synthesise(sht.filtered(values, window)).reshape(5, -1) for name, values in alm.items()}
    area = (grid.area[:, None] * (masked_weight + (1 - masked_weight) * mask(grid))).ravel()
    products = np.einsum("ap,bp,p->pab", data["total"], data["total"], area).reshape(-1, 25)
    covariances = [
        (profile[np.rint(1e5 * (point @ points + 1)).astype(int)] @ products).reshape(5, 5) for point in points.T
    ]
    for name, constraints in methods.items():
        mixing = mixing_matrix(bands, constraints.all_moments, Pivots())
        shares = [share for _, share in constraints.partial]
        weights = np.array([dense_weights(covariance, mixing, shares) for covariance in covariances])
        for component, values in data.items():
            expected = sht.filtered(grid.analyse(np.sum(weights.T * values, axis=0).reshape(theta.shape), 32), window)
            assert np.linalg.norm(cleaned[name].alm[component] - expected) < 1e-4 * np.linalg.norm(expected)


def test_a_sky_of_cmb_and_nulled_moments_gives_back_the_cmb():
    rng = np.random.default_rng(1)
    needlets = Needlets((0, 15, 30), 40)
    bands = tuple(map(delta_band, np.geomspace(21, 799, 12)))
    moments = ("sync", "dust", "sync_beta", "dust_beta", "dust_temp", "sync_beta2", "dust_temp2", "dust_beta_temp")
    seds = mixing_matrix(bands, moments, Pivots())
    amplitudes = white(rng, 9, 40)
    sky = seds / np.abs(seds[5]) @ amplitudes
    alm = {"total": sky + 0.01 * white(rng, 12, 40), "sky": sky}
    parts = [clean(Scale(needlets, index, bands), {"all": Constraints(moments)}, alm) for index in needlets.scales]
    assert_allclose(add_scales([part["all"].alm["sky"] for part in parts], 40), amplitudes[0], atol=1e-6)


@pytest.mark.parametrize("masked_weight", [1, 0.2])
def test_the_probes_responses_equal_finite_differences(masked_weight):
    """δw · d is the change in the cleaned data when the weights are fitted to the data plus a little of the probe."""
    rng = np.random.default_rng(4)
    needlets = Needlets((0, 12, 24), 24)
    step = 1e-4
    bands = tuple(map(delta_band, (40, 90, 150, 220, 280, 340)))
    seds = mixing_matrix(bands, ["sync", "dust", "dust_beta"], Pivots(-2.8, 1.6, 18))
    data = seds / np.abs(seds).max(axis=0) * [1, 20, 50, 5] @ white(rng, 4, 24) + 0.3 * white(rng, 6, 24)
    domain = Domain(0.03, masked_weight)
    methods = {
        "free": Constraints(domain=domain),
        "nulled": Constraints(("sync", "dust"), domain=domain),
        "partial": Constraints(("dust",), (("sync", 0.6), ("dust_beta", 0.3)), domain=domain),
    }
    scale = Scale(needlets, 1, bands, mask=lambda grid: np.cos(grid.theta)[:, None] ** 2 * np.ones(grid.nphi))
    cleaned = clean(scale, methods, {"total": data, "split_difference": data})
    for probe in (0, len(cleaned["free"].responses) - 1):
        up, down = (
            clean(scale, methods, {"total": data + size * probe_alm(probe, 24), "data": data}) for size in (step, -step)
        )
        for name in methods:
            expected = (up[name].alm["data"] - down[name].alm["data"]) / (2 * step)
            assert np.linalg.norm(cleaned[name].responses[probe] - expected) < 1e-5 * np.linalg.norm(expected)


def test_a_repeated_channel_is_singular():
    alm = white(np.random.default_rng(2), 2, 20)[[0, 1, 0]]
    with pytest.raises(CmilcError, match="singular"):
        clean(
            Scale(Needlets((0,), 20), 0, tuple(map(delta_band, (40, 90, 150)))), {"free": Constraints()}, {"total": alm}
        )
