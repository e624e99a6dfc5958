"""Point sources are found, taken off and listed, and what is too faint for that is allowed for."""

import warnings
from functools import cache

import healpy as hp
import numpy as np
import pytest
from sky_files import FREQS, FWHMS, LMAX, NSIDE, config_of, galactic_mask, halves, latitude, rj_per_cmb, write_splits
from support import largest_shift, summary_of
from validate_clean_skies import Survey, check, observe, read_hits

from cmilc_hpc import separate
from cmilc_hpc.checks import sources
from cmilc_hpc.checks.covariances import BandCovariance
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.pipeline import sources as pipeline_sources
from cmilc_hpc.sky.bands import delta_band
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.spectra.allowances import Allowance, Allowed
from cmilc_hpc.sphere.apodisation import taper

PIXELS = np.flatnonzero(np.abs(latitude()) > 40)[50::420]
FLUXES_MJY = np.geomspace(3000, 600, len(PIXELS))
METHODS = ["NILC", "cMILC03", "robust"]


@pytest.fixture
def none_are_faint(monkeypatch):
    """The measured power of faint sources has an error of a sigma_r here, which would hide what the others leave."""
    monkeypatch.setattr(sources, "FAINT_POWER", 1e-6)


def source_maps(*, index=-0.3, size_deg=0.0, has_beams=True):
    """Return (channel, IQU, pixel) in uK_CMB. At 100 GHz, 1 uK_RJ sr is 307,236 mJy."""
    maps, angles = np.zeros((len(FREQS), 3, 12 * NSIDE**2)), np.arange(len(PIXELS))
    for iqu, freq, fwhm in zip(maps, FREQS, FWHMS, strict=True):
        peak = FLUXES_MJY * (freq / 100) ** (index - 2) / (307_236 * rj_per_cmb(freq) * hp.nside2pixarea(NSIDE))
        iqu[1:, PIXELS] = peak * np.cos(angles), peak * np.sin(angles)
        if has_beams:
            iqu[:] = hp.smoothing(iqu, np.radians(np.hypot(fwhm / 60, size_deg)), lmax=LMAX, iter=0)
    return maps


def separated(splits, mask=None):
    instrument, mask = {"freq_ghz": FREQS, "fwhm_arcmin": FWHMS}, galactic_mask() if mask is None else mask
    with warnings.catch_warnings(action="ignore"):
        settings = {"methods": METHODS, "a_lens": 0.4, "lmax": LMAX, "peaks": [0, 30]}
        result = separate(None, instrument, splits=list(splits), mask=mask, **settings)
        return result, list(result.summary)


@cache
def clean():
    return separated(halves())


def largest_move(rows, reference):
    return max(abs(row["r"] - other["r"]) / other["sigma_r"] for row, other in zip(rows, reference, strict=True))


def test_a_sky_with_no_sources_is_left_alone():
    result, _ = clean()
    assert not len(result.table("sources")) and "point sources (none found)" in result.result["tested"][0]


def test_sources_are_listed_and_no_longer_fake_r(monkeypatch, none_are_faint):
    result, rows = separated(halves() + source_maps())
    table = result.table("sources")
    listed = hp.ang2vec(np.array(table["lon_deg"]), np.array(table["lat_deg"]), lonlat=True)
    cosines = np.column_stack(hp.pix2vec(NSIDE, PIXELS)) @ listed.T
    assert len(table) == len(PIXELS) and np.degrees(np.arccos(cosines.max(axis=1))).max() < 0.3
    assert list(table["polarised_mjy_at_100_ghz"][cosines.argmax(axis=1)]) == pytest.approx(FLUXES_MJY, rel=0.2)
    assert largest_move(rows, clean()[1]) < 0.5
    monkeypatch.setattr(pipeline_sources, "_fitted_beam", lambda *_: np.zeros(0))
    assert largest_move(separated(halves() + source_maps())[1], clean()[1]) > 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "form", [{"has_beams": False}, {"index": 2.0}, {"size_deg": 1.5}], ids=["one pixel", "like the CMB", "extended"]
)
def test_other_sources_under_the_holes_of_a_mask_do_not_fake_r(form, none_are_faint):
    holes = np.ones(12 * NSIDE**2, bool)
    for pixel in PIXELS:
        holes[hp.query_disc(NSIDE, hp.pix2vec(NSIDE, pixel), np.radians(2))] = False
    mask = galactic_mask() * taper(holes, 3)
    assert largest_move(separated(halves() + source_maps(**form), mask)[1], separated(halves(), mask)[1]) < 0.5


@pytest.mark.slow
def test_sources_that_are_too_faint_to_find_are_allowed_for(monkeypatch):
    monkeypatch.setattr(sources, "FAINT_LMIN", 40)  # This sky ends at l = 64, and its Galaxy is smooth.
    rng, faint = np.random.default_rng(1), np.zeros((3, 12 * NSIDE**2))
    faint[1:] = 16 * rng.normal(size=faint[1:].shape) / (307_236 * hp.nside2pixarea(NSIDE))
    maps = [
        hp.smoothing(faint, np.radians(fwhm / 60), lmax=LMAX, iter=0) * (freq / 100) ** -2.3 / rj_per_cmb(freq)
        for freq, fwhm in zip(FREQS, FWHMS, strict=True)
    ]

    def shift():
        without, rows = (separated(halves() + source_maps() + added)[1] for added in (0, np.array(maps)))
        return (rows[0]["r"] - without[0]["r"]) / clean()[1][0]["sigma_r"]

    allowed = shift()
    monkeypatch.setattr(sources, "FAINT_POWER", 1e-6)
    assert shift() > 2 and abs(allowed) < shift() / 2


def test_sources_that_cannot_all_be_taken_off_make_the_result_untrusted(monkeypatch):
    monkeypatch.setattr(sources, "MOST_POINTS", 2)
    (row,) = separated(halves() + source_maps())[0].result
    assert row["verdict"] == "untrusted" and "sources left in the maps" in row["note"]


@pytest.mark.slow
def test_the_workflow_and_a_suite_take_off_what_a_notebook_does(tmp_path, none_are_faint):
    splits = (halves() + source_maps()).astype(np.float32)
    result, expected = separated(splits)
    rows = summary_of(config_of(write_splits(tmp_path / "0", splits), methods=METHODS), tmp_path / "out")
    assert largest_shift(rows, expected) < 0.01
    assert len(read_table(tmp_path / "out/mine/sources.csv", ())) == len(result.table("sources"))
    suite = write_splits(tmp_path / "1", halves() + source_maps()[..., ::-1]) | {"realisations": 2}
    suite["maps"]["splits"] = [path.replace("/1/", "/{realisation}/") for path in suite["maps"]["splits"]]
    first, second = np.split(np.array(summary_of(config_of(suite, methods=METHODS), tmp_path / "suite")), 2)
    assert largest_shift(first, expected) < 0.01 and largest_move(second, clean()[1]) < 0.7


def test_the_faint_sources_power_is_told_from_the_cmb_the_galaxy_and_the_noise():
    bands = [delta_band(freq) for freq in FREQS]
    spectra, others = 1e-2 * sources.radio_spectra(bands), mixing_matrix(bands, sources.GALAXY, Pivots())
    others, noise = others / np.abs(others).max(axis=0), np.diag(np.linspace(1, 2, len(bands)))

    def band(matrix):
        both = np.einsum("fg,cd->fcgd", np.eye(2), matrix)
        return BandCovariance(np.arange(64, 96), 1e9, np.arange(len(bands)), both, 0, 0)

    total = band(3 * spectra.T @ spectra + 100 * others @ others.T + noise)
    assert [power for power, _ in sources.faint_powers([total], [band(noise)], bands, spectra)] == pytest.approx(
        [3, 3], rel=1e-3
    )


def test_an_allowance_is_what_the_two_maps_weights_leave_of_the_channels_spectra():
    rng = np.random.default_rng(3)
    amplitudes, windows, weights = rng.normal(size=(2, 9, 4)), rng.uniform(size=(3, 9)), rng.normal(size=(3, 2, 4))
    power = np.einsum("bl,klc,kld,bc,bd->b", windows, amplitudes, amplitudes, weights[:, 0], weights[:, 1])
    allowances = {"it": Allowance(amplitudes, np.array([2, 0.5, 0.1]))}
    allowed = Allowed.of(allowances, windows, weights, {})
    assert allowed.total == pytest.approx(2 * power)
    assert allowed.covariance == pytest.approx(np.outer(power, power) * (0.25 + 0.01 * np.eye(3)))
    assert Allowed.of(allowances, windows, weights, {"it": np.array([-1, 0, 0])}).total == pytest.approx(-power)


@pytest.mark.parametrize("outline", [False, True])
def test_a_surveys_noisy_rim_is_no_source_but_one_in_its_deep_part_is(shared, outline):
    hits = read_hits(str(shared / "data/ground/nhits_SAT_r7.FITS"), 64)
    dataset, maps = observe(Survey(3, splits=2, red_noise=True, on_hits=True), hits)
    footprint, deepest = np.sign(hits) if outline else hits, np.argmax(hits)
    assert check(dataset, maps, footprint).sources is None
    point = np.zeros((3, len(hits)))
    point[1, deepest] = 8000 / (307_236 * hp.nside2pixarea(64))
    for key, channel in dataset.channels.items():
        seen = hp.smoothing(point, np.radians(channel.fwhm_arcmin / 60), lmax=128, iter=0)[1:]
        seen *= (channel.freq_ghz / 100) ** -2.3 / rj_per_cmb(channel.freq_ghz)
        maps[key] = {name: values + seen for name, values in maps[key].items()}
    lon_deg, lat_deg = check(dataset, maps, footprint).sources.table[0, :2]
    assert hp.ang2pix(64, lon_deg, lat_deg, lonlat=True) == deepest
