"""Polarised points, against healpy's transform of single pixels and against a dense least-squares fit."""

import healpy as hp
import numpy as np
import pytest

from cmilc_hpc.sphere import points, sht
from cmilc_hpc.sphere.points import Points

LMAX = 24
ELL = np.arange(LMAX + 1)


def test_a_point_has_the_modes_of_one_pixel():
    pixels, fluxes, maps = np.array([0, 700, 3000]), np.array([[1.0, -2, 0.5], [3, 1, -1]]), np.zeros((3, 3072))
    maps[1:, pixels] = fluxes / hp.nside2pixarea(16)
    alm = points.harmonics(fluxes, np.column_stack(hp.pix2vec(16, pixels)), LMAX)
    assert alm == pytest.approx(hp.map2alm(maps, LMAX, iter=0)[1:], abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_fluxes_are_those_of_least_squares_and_leave_no_trace_of_the_points(seed):
    rng = np.random.default_rng(seed)
    directions = np.array([[0, 0, 1], *rng.normal(size=(11, 3))])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    fitted, sky = Points(directions, 1.0 * ELL**2), sht.filtered(sht.white_alm(rng, LMAX), 1.0 * (ELL >= 2))

    def whitened(alm):
        return (alm * sht.ell_of(LMAX) * np.where(np.arange(len(alm)) > LMAX, np.sqrt(2), 1)).view(float)

    design = [whitened(points.harmonics(unit.reshape(2, -1), directions, LMAX)[1]) for unit in np.eye(24)]
    expected = np.linalg.lstsq(np.transpose(design), whitened(sky))[0]
    assert fitted.fluxes(sky).ravel() == pytest.approx(expected, abs=2e-3 * np.abs(expected).max())
    beam = np.exp(-(ELL**2) / 500)
    sources = sht.filtered(points.harmonics(rng.normal(size=(2, 12)), directions, LMAX), beam)
    assert np.abs(sources - fitted.part_of(sources[1], beam)).max() < 2e-3 * np.abs(sources).max()
