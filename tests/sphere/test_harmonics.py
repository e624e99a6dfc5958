"""Transforms, rotations, needlets and resampling, against healpy and against identities."""

import itertools

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import sph_harm_y

from cmilc_hpc.sphere import frames, healpix, observation, sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.holes import fill_holes, refine_holes
from cmilc_hpc.sphere.needlets import Needlets
from cmilc_hpc.sphere.resampling import Resampler


def random_alm(lmax, count=1, seed=0):
    rng = np.random.default_rng(seed)
    return np.array([sht.white_alm(rng, lmax) for _ in range(count)])


@pytest.mark.parametrize(("nside", "iterations"), [(16, 0), (12, 3)])
def test_e_and_b_agree_with_healpy(nside, iterations):
    maps = np.random.default_rng(0).normal(size=(3, 12 * nside**2))
    alm = observation.harmonics(maps[1:].copy(), Healpix(nside), "B", 2 * nside, iterations=iterations)
    _, e, b = hp.map2alm(maps, 2 * nside, iter=iterations)
    assert_allclose([observation.pick(alm, "E"), observation.pick(alm, "B")], [e, b], atol=1e-12)


def test_temperature_loses_only_its_monopole_and_dipole():
    alm = random_alm(16)[0]
    expected = hp.almxfl(alm, 1.0 * (np.arange(17) >= 2))
    maps = hp.alm2map(expected + 1e6 * (alm - expected), 16)[None]
    assert_allclose(
        hp.almxfl(observation.harmonics(maps, Healpix(16), "T", 16, iterations=3)[0], [0, 0] + [1] * 15),
        expected,
        atol=1e-4,
    )


@pytest.mark.parametrize(("source", "target"), list(itertools.permutations("GCE", 2)))
def test_rotations_agree_with_healpy(source, target):
    alm = random_alm(12, 2)
    rotator = hp.Rotator(coord=[source, target])
    matrix = frames.rotation(source, target)
    assert_allclose(matrix, rotator.mat, atol=1e-5)
    assert_allclose(sht.rotate(alm, matrix), [rotator.rotate_alm(field) for field in alm], atol=3e-4)
    directions = np.array(hp.pix2vec(32, np.arange(12 * 32**2)))
    assert_allclose(healpix.resample(directions[2], Healpix(32), matrix), rotator.I(directions)[2], atol=0.03)


@pytest.mark.parametrize("nside", [4, 32])
def test_resampled_pixels_agree_with_healpy(nside):
    values = np.random.default_rng(0).random(12 * 16**2)
    assert_allclose(healpix.resample(values, Healpix(nside)), hp.ud_grade(values, nside))


def test_holes_are_filled_from_their_rim():
    smooth = np.array(hp.pix2vec(32, np.arange(12 * 32**2)))[:2]
    holes = hp.query_disc(32, [0.6, 0, 0.8], np.radians(4))
    maps = smooth.copy()
    maps[:, holes] = np.nan
    assert not fill_holes(maps.copy(), Healpix.of(maps), holes, np.isfinite(maps[0]), 1)
    assert fill_holes(maps, Healpix.of(maps), holes, np.isfinite(maps[0]), 3)
    assert_allclose(maps, smooth, atol=0.05)


def test_kriging_recovers_lone_pixels_and_leaves_the_depths_of_a_hole():
    smooth = Healpix(32).synthesise(random_alm(48))
    lone, deep = np.arange(0, 11000, 331), hp.query_disc(32, [0, 0, -1], np.radians(6))
    maps = smooth.copy()
    maps[:, np.r_[lone, deep]] = np.nan
    usable = np.isfinite(maps[0])
    fill_holes(maps, Healpix.of(maps), np.r_[lone, deep], usable, 5)
    filled = maps.copy()
    errors = []
    for holes in (deep[-4:], lone):
        refine_holes(maps, Healpix.of(maps), holes, usable)
        errors.append((maps - smooth)[:, lone].std())
    assert errors[1] < 0.1 * errors[0]
    assert_allclose(maps[:, deep], filled[:, deep])


@given(peaks=st.sets(st.integers(0, 40), min_size=1, max_size=5), beyond=st.integers(0, 10))
def test_needlets_rebuild_a_map(peaks, beyond):
    needlets = Needlets(tuple(sorted(peaks)), max(peaks) + beyond)
    alm = random_alm(needlets.lmax)[0]
    rebuilt = np.zeros_like(alm)
    for scale in needlets.scales:
        scale_alm = needlets.grid(scale).analyse(needlets.coefficients(alm, scale), needlets.limit(scale))
        rebuilt += sht.resize(sht.filtered(scale_alm, needlets.window(scale)), needlets.lmax)
    assert_allclose(rebuilt, alm, atol=1e-12)


def test_windows_are_cosines_between_the_peaks():
    expected = np.r_[np.sin(np.pi / 2 * np.arange(10) / 10), np.cos(np.pi / 2 * np.arange(21) / 20)]
    assert_allclose(Needlets((0, 10, 30), 50).window(1), expected, atol=1e-15)


def interpolate(resampler, coarse, fine):
    terms = resampler.ring_terms(resampler.modes(coarse), slice(None))
    return np.stack([resampler.on_ring(ring, np.empty((len(coarse), fine.nphi))) for ring in terms], axis=1)


@given(limit=st.integers(1, 12), finer=st.integers(0, 20))
def test_the_resampler_is_exact_and_has_its_adjoint(limit, finer):
    fine = gauss_legendre(limit + finer)
    alm = random_alm(limit, 2)
    resampler = Resampler(limit, fine)
    smooth = interpolate(resampler, resampler.coarse.synthesise(alm), fine)
    assert_allclose(smooth, fine.synthesise(alm), atol=1e-11)

    rough = np.random.default_rng(1).normal(size=smooth.shape)
    sums = np.array([resampler.ring_sums(ring) for ring in rough.swapaxes(0, 1)])
    projected = resampler.coefficients(resampler.gather(sums, slice(None)))
    assert_allclose(projected, fine.analyse(rough, limit), atol=1e-11)
    multiplicity = np.where(hp.Alm.getlm(limit)[1] == 0, 1, 2)
    assert np.sum(smooth * rough * fine.area[:, None]) == pytest.approx(
        np.sum(multiplicity * alm.conj() * projected).real
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-6), (np.float64, 1e-13)])
@pytest.mark.parametrize("rings", [slice(None), np.array([1, 2, 7, 19])])
def test_a_grids_analysis_equals_the_sum_over_its_pixels(dtype, tolerance, rings):
    grid = gauss_legendre(20).part(rings)
    lmax = 18
    maps = np.random.default_rng(0).normal(size=(2, 3, len(grid.theta), grid.nphi)).astype(dtype)
    ell, m = (index[:, None, None] for index in hp.Alm.getlm(lmax))
    harmonics = sph_harm_y(ell, m, grid.theta[:, None], 2 * np.pi * np.arange(grid.nphi) / grid.nphi)
    alm = grid.analyse(maps, lmax)
    assert alm.real.dtype == dtype
    assert_allclose(alm, np.einsum("abrp,r,crp->abc", maps, grid.area, harmonics.conj()), atol=tolerance)
