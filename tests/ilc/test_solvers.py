"""Each solver against a slow one that is written with healpy, and on a sky for which its answer is exact."""

import warnings

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.constants import h, k
from scipy.linalg import eigh, sqrtm
from scipy.optimize import brentq
from sky_files import rj_per_cmb, write

from cmilc_hpc import separate
from cmilc_hpc.common import Communicator
from cmilc_hpc.ilc.cleaning import clean_scale
from cmilc_hpc.ilc.methods import Constraints, Domain
from cmilc_hpc.ilc.modes import principal_modes
from cmilc_hpc.ilc.probes import probe_alm
from cmilc_hpc.ilc.scale import Scale
from cmilc_hpc.ilc.solvers.mcnilc import find_clusters, pixels_for
from cmilc_hpc.sky.bands import delta_band
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.needlets import Needlets

NSIDE, LMAX, BIAS = 32, 32, 0.05
FREQ = np.array([30.0, 70, 100, 150, 220, 353])
ELL = hp.Alm.getlm(LMAX)[0]
# The width of the covariance's kernel in the one scale, whose window is 1 up to LMAX.
SIGMA = np.sqrt(2 * (len(FREQ) - 1) / (BIAS * (LMAX + 1) ** 2))


def black_body(beta, temp):
    """Return a modified black body in uK_CMB, per uK_RJ at 353 GHz."""
    planck = np.expm1(h * 353e9 / (k * temp)) / np.expm1(h * FREQ * 1e9 / (k * temp))
    return (FREQ / 353) ** (beta + 1) * planck / rj_per_cmb(FREQ)


X = h * FREQ * 1e9 / (k * 2.7255)
SEDS = {
    "cmb": np.ones(len(FREQ)),
    "dust": black_body(1.5, 20),
    "dust_beta": black_body(1.5, 20) * np.log(FREQ / 353),
    "sync": (FREQ / 23) ** -3 / rj_per_cmb(FREQ),
    "cib": black_body(1.7, 10.7),
    "cib_beta": black_body(1.7, 10.7) * np.log(FREQ / 353),
    "tsz": 2.7255e6 * (X * (np.exp(X) + 1) / np.expm1(X) - 4),
}


def white(seed, *shape):
    rng = np.random.default_rng(seed)
    return np.array([sht.white_alm(rng, LMAX) * (ELL >= 2) for _ in np.ndindex(shape)]).reshape(*shape, -1)


def scalar(alm, nside=NSIDE):
    return np.array([hp.alm2map(field, nside) for field in alm])


def stokes(alm):
    return np.array([hp.alm2map_spin(e_and_b, NSIDE, 2, LMAX) for e_and_b in alm])


def clean(maps, method, field="T", **more):
    settings = {"fwhm_arcmin": 0, "lmax": LMAX, "peaks": [0], "ilc_bias": BIAS, "iterations": 6, "check_levels": False}
    with warnings.catch_warnings(action="ignore"):  # These skies are not like the real one.
        instrument = {"freq_ghz": FREQ, "fwhm_arcmin": 0 * FREQ}
        return separate(maps, instrument, methods=[{"name": "m", **method}], field=field, **settings | more)


def local_mean(products):
    """Return maps under the kernel, with their pixels first."""
    smooth = [hp.smoothing(product, sigma=SIGMA, lmax=24) for product in products.reshape(-1, products.shape[-1])]
    return np.moveaxis(np.reshape(smooth, products.shape), -1, 0)


def least_variance(covariance, names):
    """Return each pixel's real or complex weights, from Lagrange's equations."""
    mixing = np.array([SEDS[name] for name in names]).T
    c_inv_a = np.linalg.solve(covariance, mixing[None])
    return (c_inv_a @ np.linalg.inv(mixing.T @ c_inv_a))[..., 0].conj()


def band_limited(values):
    return hp.alm2map(hp.map2alm(values, LMAX, iter=3), hp.get_nside(values))


def assert_close(actual, expected, tolerance):
    assert np.linalg.norm(actual - expected) < tolerance * np.linalg.norm(expected)


def mixed(names, amplitudes):
    return np.tensordot(np.array([SEDS[name] / np.abs(SEDS[name]).max() for name in names]).T, amplitudes, 1)


@pytest.mark.parametrize(
    "names", [("tsz",), ("tsz", "cmb", "cib", "cib_beta"), ("dust", "cmb", "sync"), ("dust_beta", "dust"), ("sync",)]
)
def test_any_target_equals_a_dense_ilc(names):
    data = scalar(5 * mixed(SEDS, white(0, len(SEDS))) + white(1, len(FREQ)))
    expected = np.sum(least_variance(local_mean(data[:, None] * data), names).T * data, axis=0)
    assert_close(clean(data, {"keep": names[0], "moments": names[1:]}).maps["m"]["total"], band_limited(expected), 1e-3)


@pytest.mark.parametrize(
    ("keep", "unit"), [("tsz", "y"), ("dust", "uK_RJ"), ("cib", "uK_RJ"), ("cib_beta", "uK_RJ"), ("sync", "uK_RJ")]
)
def test_a_target_comes_back_in_its_unit_when_all_else_is_nulled(keep, unit):
    names = ["tsz", "cmb", "cib", "cib_beta", "sync", "dust"]
    amplitudes = scalar(white(0, 6)) / np.array([np.abs(SEDS[name]).max() for name in names])[:, None]
    data = np.array([SEDS[name] for name in names]).T @ amplitudes
    separation = clean(data, {"keep": keep, "moments": [name for name in names if name != keep]})
    assert_close(separation.maps["m"]["total"], amplitudes[names.index(keep)], 1e-5)
    assert separation.units["m"] == unit


def test_a_table_is_kept_per_unit_of_its_own_values(tmp_path):
    np.savetxt(tmp_path / "sed.txt", [[10, 7], [1000, 7e-4]])
    amplitude, cmb = scalar(white(0, 2))
    data = np.outer(700 * FREQ**-2 / rj_per_cmb(FREQ), amplitude) + cmb
    separation = clean(
        data + scalar(white(1, 6)), {"keep": "cib", "moments": "cmb"}, seds={"CIB": tmp_path / "sed.txt"}
    )
    assert_close(separation.apply(data).maps["m"]["total"], amplitude, 1e-5)


@pytest.mark.parametrize("moments", [(), ("dust",)])
@pytest.mark.parametrize("solver", ["PILC", "PRILC"])
def test_pilc_equals_a_dense_ilc_of_q_and_u(solver, moments):
    maps = stokes(5 * mixed(["cmb", "dust", "sync"], white(0, 3, 2)) + white(1, len(FREQ), 2))
    p = maps[:, 0] + 1j * maps[:, 1]
    products = p[:, None] * p.conj()
    covariance = local_mean(products.real) + 1j * local_mean(products.imag) * (solver == "PILC")
    cleaned = np.sum(least_variance(covariance, ("cmb", *moments)).T * p, axis=0)
    _, e, b = hp.map2alm([0 * cleaned.real, cleaned.real, cleaned.imag], LMAX, iter=3)
    q_and_u = clean(maps, {"base": solver, "moments": moments}, ["E", "B"]).maps["m"]["total"]
    assert_close(q_and_u, stokes([[e, b]])[0], 1e-3)


def test_only_complex_weights_remove_a_foreground_whose_angle_turns_with_frequency():
    cmb, *foregrounds = (q + 1j * u for q, u in stokes(white(0, 5, 2)))
    seds = np.random.default_rng(0).normal(size=(len(FREQ), 4, 2)) @ [1, 1j]
    p = 1e-4 * cmb + seds @ foregrounds
    maps = np.stack([p.real, p.imag], axis=1) + 1e-8 * stokes(white(1, len(FREQ), 2))
    noise = maps - 1e-4 * np.array([cmb.real, cmb.imag])
    left = {name: clean(maps, {"base": name}, "B", noise=noise).maps["m"]["noise"].std() for name in ("PILC", "PRILC")}
    # What PILC leaves is the chance correlation with the CMB, which is fainter than that itself.
    assert left["PILC"] < 0.3e-4 * cmb.real.std() < 1e-3 * left["PRILC"]


@pytest.mark.parametrize("nulled", [0, 1, 2])
def test_the_modes_solve_the_generalised_eigenproblem(nulled):
    rng = np.random.default_rng(nulled)
    sky, noise = (samples @ samples.T for samples in rng.normal(size=(2, 5, 9)))
    spectra = rng.normal(size=(5, nulled))
    powers, modes = principal_modes(sky, noise, spectra)
    assert_allclose(modes @ sky @ modes.T, np.diag(powers), atol=1e-10)
    assert_allclose(modes @ noise @ modes.T, np.eye(5 - nulled), atol=1e-10)
    assert_allclose(modes @ spectra, 0, atol=1e-10)
    assert nulled or powers == pytest.approx(eigh(sky, noise)[0][::-1])


def gnilc_sky(level):
    """Return the CMB of the theory, two foregrounds, and the noise."""
    cmb = hp.alm2map(hp.almxfl(white(0, 1)[0], theory("TT", LMAX)[0] ** 0.5), NSIDE)
    return cmb, scalar(level * mixed(["dust", "sync"], white(1, 2))), scalar(white(2, len(FREQ)))


def test_gnilc_equals_the_published_multidimensional_ilc():
    cmb, foregrounds, noise = gnilc_sky(100)
    data = cmb + foregrounds + noise
    variance = np.sum((2 * np.arange(LMAX + 1) + 1) * theory("TT", LMAX)[0]) / (4 * np.pi)
    expected = np.empty_like(data)
    noise_covariances = local_mean(noise[:, None] * noise)
    for pixel, sky in enumerate(local_mean(data[:, None] * data)):
        root = sqrtm(noise_covariances[pixel] + variance)
        powers, directions = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, sky).T))
        akaike = [2 * m + np.sum((powers - np.log(powers) - 1)[: len(FREQ) - m]) for m in range(len(FREQ) + 1)]
        assert np.argmin(akaike) == 2
        mixing = root @ directions[:, -2:]
        c_inv_f = np.linalg.solve(sky, mixing)
        expected[:, pixel] = mixing @ np.linalg.solve(mixing.T @ c_inv_f, c_inv_f.T @ data[:, pixel])
    separation = clean(data, {"base": "GNILC"}, noise=noise)
    for freq, dense, truth in zip(FREQ, expected, foregrounds, strict=True):
        assert_close(separation.maps[f"m_{freq:g}"]["total"] - truth, band_limited(dense) - truth, 2e-3)
    assert set(separation.charts["m_30"]["MODES_T_0"]) == {2}


def test_gnilc_gives_back_bright_foregrounds_and_can_null_the_cmb():
    cmb, foregrounds, noise = gnilc_sky(1e7)
    separation = clean(
        cmb + foregrounds + noise, {"base": "GNILC", "moments": "cmb", "channels": [30, 353]}, noise=noise
    )
    assert list(separation.maps) == ["m_30", "m_353"]
    for name, row in (("m_30", 0), ("m_353", -1)):
        assert_close(separation.maps[name]["total"], foregrounds[row], 1e-5)
        assert separation.apply([cmb] * len(FREQ)).maps[name]["total"].std() < 1e-8 * cmb.std()


def test_gnilc_counts_the_modes_where_they_are():
    cmb, _, noise = gnilc_sky(0)
    height = hp.pix2vec(NSIDE, np.arange(len(cmb)))[2]
    dust = scalar([hp.map2alm(scalar(white(3, 1))[0] * np.exp(-(((1 - height) / 0.1) ** 2)), LMAX) * (ELL >= 2)])
    data = cmb + noise + mixed(["dust"], 20 * dust)
    counts = clean(data, {"base": "GNILC"}, noise=noise, ilc_bias=0.1).charts["m_353"]["MODES_T_0"]
    assert set(counts[height > 0.9]) == {1} and set(counts[height < -0.5]) == {0}


@given(seed=st.integers(0, 100), most=st.integers(1, 40), values=st.sampled_from([1, 3, 30, 10**9]))
def test_clusters_follow_the_tracer_in_equal_shares(seed, most, values):
    rng = np.random.default_rng(seed)
    tracer, weight = rng.integers(values, size=2000).astype(float), rng.random(2000) * (rng.random(2000) > 0.3)
    labels = find_clusters(tracer, weight, most)
    shares = np.bincount(labels, weight)
    assert np.all(np.diff(labels[np.argsort(tracer)]) >= 0) and np.all(shares > 0) and len(shares) <= most
    assert all(len(set(labels[tracer == value])) == 1 for value in tracer[:20])
    if values > 2000:
        assert shares == pytest.approx(np.full(most, weight.sum() / most), abs=2)
    elif values <= most:
        assert len(shares) == values


@given(st.integers(3, 6143))
def test_the_clusters_pixels_hold_their_scale_and_little_more(limit):
    assert limit <= 2 * pixels_for(limit).nside <= max(1.5 * limit, 8)


@pytest.mark.parametrize("moments", [(), ("sync",)])
def test_mcnilc_equals_a_loop_over_the_pixels(moments):
    foregrounds = 5 * mixed(["dust", "sync", "dust_beta"], white(0, 3))
    total = foregrounds + white(1, 1) + white(2, len(FREQ))
    nside = LMAX // 2
    data, truth = scalar(total, nside), scalar(foregrounds, nside)
    labels = np.argsort(np.argsort(truth[5] / truth[2])) * 8 // data.shape[1]
    kernel = np.polynomial.legendre.Legendre(2 * np.arange(LMAX + 1) + 1)
    radius = brentq(lambda angle: kernel(np.cos(angle)), 2 / LMAX, 5 / LMAX)
    points = np.array(hp.pix2vec(nside, np.arange(data.shape[1])))
    covariances = []
    for point, label in zip(points.T, labels, strict=True):
        used = data[:, (labels == label) & (point @ points < np.cos(radius))]
        covariances.append(used @ used.T)
    cleaned = np.sum(least_variance(np.array(covariances), ("cmb", *moments)).T * data, axis=0)
    method = {"base": "MCNILC", "clusters": 8, "moments": moments}
    separation = clean(scalar(total), method, foregrounds=scalar(foregrounds))
    assert_close(separation.maps["m"]["total"], hp.alm2map(hp.map2alm(cleaned, LMAX, iter=3), NSIDE), 1e-4)
    assert np.array_equal(separation.charts["m"]["CLUSTERS_T_0"], labels)


def test_mcnilc_removes_foregrounds_whose_spectrum_is_that_of_their_cluster(tmp_path):
    """Each half of the sky has three of its own. Six channels can null three, and not six."""
    height = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
    write(tmp_path / "tracer.fits", 1.0 * (height > 0), column_units=None)
    rng = np.random.default_rng(0)
    foregrounds = 0
    for sign in (1, -1):
        # Each fades to 1e-5 at the equator, and is band-limited. With m ≥ 2 it has no dipole to be taken out.
        narrow = (
            scalar(white(1 + sign, 3) * (ELL <= 12) * (hp.Alm.getlm(LMAX)[1] >= 2)) * ((1 + sign * height) / 2) ** 17
        )
        foregrounds = foregrounds + rng.normal(0, 1e3, (len(FREQ), 3)) @ narrow
    data = foregrounds + 1e-3 * scalar(white(4, len(FREQ)))
    methods = {"base": "MCNILC", "tracer": str(tmp_path / "tracer.fits")}, {"base": "NILC", "ilc_bias": 0}
    clustered, plain = (clean(data, method).maps["m"]["total"].std() for method in methods)
    assert clustered < 1e-3 * plain


@pytest.mark.parametrize("solver", ["PILC", "PRILC", "MCNILC"])
def test_the_response_to_a_probe_is_the_derivative_of_the_cleaned_map(solver):
    needlets = Needlets((0,), LMAX)
    step = 1e-5
    alm = 5 * mixed(["cmb", "dust", "sync"], white(0, 3, 2)) + white(1, len(FREQ), 2)
    settings = (("tracer", "height"), ("clusters", 3))
    method = {"m": Constraints(("dust",), (("sync", 0.5),), domain=Domain(0.004), solver=solver, settings=settings)}
    scale = Scale(needlets, 0, tuple(map(delta_band, FREQ)), tracers={"height": lambda directions: directions[:, 2]})

    def cleaned(total):
        maps = {}
        for name, channels in {"total": total, "other": alm}.items():
            maps[name] = needlets.coefficients(channels[:, 1], 0)
            maps[f"QU/{name}"] = np.array([needlets.stokes(e_and_b, 0) for e_and_b in channels])
        results = clean_scale(
            scale, method, ["total", "other"], lambda name, rings: maps[name][:, rings], Communicator(), probed=True
        )
        return dict(results)["m"]

    probe = step * np.outer([0, 1], probe_alm(0, LMAX))
    expected = (cleaned(alm + probe).alm["other"] - cleaned(alm - probe).alm["other"]) / (2 * step)
    assert_close(cleaned(alm).responses[0], expected, 1e-4)
