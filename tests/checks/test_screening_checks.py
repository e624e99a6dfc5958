"""The checks on samples of pixels pass sound skies and name the faulty channel."""

import itertools

import healpy as hp
import numpy as np
import pytest

from cmilc_hpc.checks.screening import find_dependent, find_duplicates, find_wrong_levels, level, sample_pixels
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.io.map_headers import inspect_map
from cmilc_hpc.io.maps import read_map
from cmilc_hpc.sky.bands import KELVIN_PER_GHZ, delta_band
from cmilc_hpc.sphere.healpix import Healpix

EPS = float(np.finfo(np.float32).eps)


def sky(instrument):
    """Return the bands, and samples of the CMB, the foregrounds and the noise at nside 64."""
    channels = read_instrument(instrument)
    rng = np.random.default_rng(0)
    cmb, sync, dust = rng.normal(size=(3, 4096))
    galaxy = rng.lognormal(size=4096)
    seds = (lambda f: 10 * (f / 23) ** -3, lambda f: 3 * (f / 353) ** 2.5 / np.expm1(KELVIN_PER_GHZ * f / 20))
    mixing = np.array([[channel.band.response(sed) for sed in seds] for channel in channels])
    noise = np.array([rng.normal(0, channel.depth_p_uk_arcmin / 55, 4096) for channel in channels])
    return [channel.band for channel in channels], cmb, galaxy * (mixing @ [sync, dust]), noise


def single(values):
    return values.astype(np.float32).astype(float)


def test_samples_fall_in_the_same_directions_at_any_nside():
    coarse, fine = (np.array(hp.pix2vec(nside, sample_pixels(Healpix(nside)))) for nside in (48, 512))
    assert np.sum(coarse * fine, axis=0).min() > np.cos(2 * hp.max_pixrad(48))
    assert np.abs(fine.mean(axis=1)).max() < 1e-3


def test_duplicates():
    _, cmb, foregrounds, noise = sky("pico")
    samples = single(np.vstack([cmb + foregrounds + 1e-3 * noise, cmb + foregrounds, np.zeros((2, 4096))]))
    assert find_duplicates(samples) == []
    samples[9] = 1e6 * single(samples[4] / 1e6)
    samples[9, :100] = np.nan
    assert find_duplicates(samples) == [(4, 9)]


def test_dependent_channels():
    _, cmb, foregrounds, noise = sky("pico")
    assert find_dependent(single(cmb + foregrounds + 1e-3 * noise), EPS) == []
    assert len(find_dependent(single(cmb + foregrounds), EPS)) == 21
    samples = single(cmb + foregrounds + noise)
    assert find_dependent(np.tile(samples[:, :12], 100), EPS) == []
    samples[5] = single(0.3 * samples[2] + 0.7 * samples[9])
    samples[0, :50] = np.nan
    assert find_dependent(samples, EPS) == [2, 5, 9]


def test_level_ignores_a_monopole_and_holes():
    values = np.random.default_rng(0).normal(size=1000)
    assert level(np.r_[values + 2.7e6, np.zeros(5000), np.nan]) == pytest.approx(level(values))
    assert level(np.full(5, np.nan)) == 0


def assert_names_only_wrong_channels(samples, bands):
    order = np.random.default_rng(0).permutation(len(bands))
    levels, bands = np.array([level(samples[i]) for i in order]), [bands[i] for i in order]
    assert find_wrong_levels(levels, bands) == []
    for channel, factor in itertools.product(range(len(bands)), (1e3, 1e-3, 1e-6)):
        wrong = levels * np.where(np.arange(len(bands)) == channel, factor, 1)
        assert find_wrong_levels(wrong, bands) == [(channel, pytest.approx(factor))]
    for few in itertools.islice(itertools.chain(*(itertools.combinations(order, n) for n in (2, 3))), 250):
        assert find_wrong_levels(levels[list(few)], [bands[i] for i in few]) == []


@pytest.mark.parametrize("instrument", ["litebird", "pico", "so_sat"])
def test_levels_of_simulated_skies(instrument):
    bands, cmb, foregrounds, noise = sky(instrument)
    for samples in (cmb + foregrounds + noise, foregrounds, noise):
        assert_names_only_wrong_channels(samples, bands)


def test_a_group_of_channels_in_the_wrong_unit():
    bands, cmb, foregrounds, noise = sky("litebird")
    levels = np.array([level(sample) for sample in cmb + foregrounds + noise])
    levels[[0, 1, 2, 9]] *= 1e-6
    assert [channel for channel, _ in find_wrong_levels(levels, bands)] == [0, 1, 2, 9]


GROUND = {f"ground/map_d1s1_equ_{f:03}ghz_r7_uKcmb_qu.fits": f for f in (27, 39, 93, 145, 225, 280, 350, 410, 850)}
WMAP = {
    f"wmap9/wmap_band_smth_imap_r7_9yr_{name}_v5.fits": freq_ghz
    for name, freq_ghz in {"K": 22.8, "Ka": 33, "Q": 40.7, "V": 60.8, "W": 93.5}.items()
}


@pytest.mark.parametrize(("files", "field"), [(GROUND, "B"), (WMAP, "T")])
def test_levels_of_real_skies(files, field, shared):
    maps = [read_map(inspect_map(shared / "data" / name, field), None, float) for name in files]
    samples = [values[:, sample_pixels(Healpix(128))].ravel() for values in maps]
    assert_names_only_wrong_channels(samples, [delta_band(freq_ghz) for freq_ghz in files.values()])
