"""CAR pixels go through the pipeline on arrays, and give HEALPix's result."""

from types import SimpleNamespace

import numpy as np
import pytest

from cmilc_hpc.ilc.methods import Constraints, Domain, Method
from cmilc_hpc.pipeline.cleaning import add_up, make_scales
from cmilc_hpc.pipeline.driver import Driver, Realisation
from cmilc_hpc.pipeline.inputs import ChannelInputs, prepare_channels, screen
from cmilc_hpc.pipeline.maps import cleaned_maps
from cmilc_hpc.pipeline.masks import choose_mask
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.bands import delta_band
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.spectra.masks import UserMask
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.car import Car
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.needlets import Needlets

LMAX = 24
CHANNELS = {str(freq): Channel("", freq, delta_band(freq), 200 - freq / 4) for freq in (30, 60, 100, 150, 220, 340)}


CAR, HEALPIX = Car((96, 192), (48.5, 1.0), (-1.875, 1.875), 0.0), Healpix(32)


def cleaned(pixels_of, field, hole=None, hits=None):
    """Clean one sky, whose channels are on `pixels_of`, and return the map on the first's, and the survey."""
    rng, count = np.random.default_rng(0), 1 if field == "T" else 2
    white = np.array([[sht.white_alm(rng, LMAX) for _ in range(count)] for _ in range(3 + len(CHANNELS))])
    seds = mixing_matrix([channel.band for channel in CHANNELS.values()], ["sync", "dust"], Pivots(-2.9, 1.6, 19))
    sky = np.tensordot(seds / seds[2] * [1, 0.3, 0.3], white[:3], 1) + 0.2 * white[3:]
    analysis = Analysis(field, Needlets((0, 12), LMAX), 200, None, True, 3, False)
    method = Method("cMILC03", (Constraints(("sync", "dust"), domain=Domain(0.02)),) * 2)
    setup = Setup(
        analysis,
        pixels_of[0],
        CHANNELS,
        (tuple(CHANNELS),) * 2,
        {"m": method},
        ("total",),
        (field,),
        Binning(2, LMAX, 8),
        True,
    )
    inputs = {}
    for (key, channel), alm, pixels in zip(CHANNELS.items(), sky, pixels_of, strict=True):
        values = pixels.synthesise(sht.filtered(alm, channel.beam(LMAX, field) * (np.arange(LMAX + 1) >= 2)))
        values += 1000 * (field == "T")
        if hole is not None and key == "100":
            values[:, hole] = np.nan
        inputs[key] = ChannelInputs({"total": Origin(key, pixels, double=True)}, {"total": values}.get)
    channels, samples = prepare_channels(setup, inputs, hits)
    survey = screen(setup, [channel.origins for channel in inputs.values()], samples)
    driver = Driver({field: SimpleNamespace(setup=setup, scales=make_scales(setup), weights=None)})
    alm = add_up(setup, driver.clean(lambda _: Realisation(channels), ["m"])[field].scales["m"], "total")
    return cleaned_maps(setup, {field: alm}, {field: hits}, stokes=False), alm, survey, setup


def error(found, expected):
    return np.abs(found - expected).max() / expected.std()


@pytest.fixture(scope="module", params=["B", "T"])
def reference(request):
    """The field, and HEALPix's result at the centres of the CAR pixels."""
    return request.param, CAR.synthesise(cleaned([HEALPIX] * 6, request.param)[1][None])


@pytest.mark.parametrize("pixels_of", [[CAR] * 6, [CAR, HEALPIX] * 3], ids=["alone", "mixed"])
def test_car_maps_give_the_healpix_result(reference, pixels_of):
    field, expected = reference
    maps, _, survey, _ = cleaned(pixels_of, field)
    assert error(maps, expected) < 1e-6
    assert not survey.warnings


@pytest.mark.parametrize("row", [0, 3, 40])
def test_a_hole_is_filled_and_masked(reference, row):
    """The hole lies across the seam at longitude 0, on the ring by the pole, near it, or far from it."""
    field, expected = reference
    hole = (np.array([[row], [row + 1]]) * 192 + [0, 191]).ravel()
    maps, _, survey, setup = cleaned([CAR] * 6, field, hole)
    assert error(maps, expected) < 0.01
    assert sorted(CAR.pixels_at(survey.holes)) == sorted(hole)
    assert "has 4 UNSEEN" in survey.warnings[0]
    mask, _ = choose_mask(setup, survey, None, [UserMask(Origin("mask", CAR), np.ones(CAR.size))], CAR.resolution)
    assert not np.any(mask[Healpix.of(mask).pixels_at(survey.holes)])
    assert mask.mean() > 0.98


def test_a_footprint_cuts_the_car_map():
    hits = 1.0 * (HEALPIX.directions(np.arange(HEALPIX.size))[:, 2] > -0.5)
    maps, height = cleaned([CAR] * 6, "B", hits=hits)[0][0], CAR.directions(np.arange(CAR.size))[:, 2]
    expected = CAR.synthesise(cleaned([HEALPIX] * 6, "B", hits=hits)[1][None])[0]
    assert np.all(np.isnan(maps[height < -0.55])) and np.all(np.isfinite(maps[height > -0.45]))
    assert error(maps[height > 0], expected[height > 0]) < 0.1
