"""Temperature that has leaked into Q and U is named, wherever the maps hold I."""

import healpy as hp
import numpy as np
import pytest
from sky_files import FREQS, FWHMS, LMAX, NSIDE, config_of, halves, pixels_of, sky, write, write_splits
from support import run_steps

from cmilc_hpc import separate
from cmilc_hpc.io.map_headers import inspect_map, temperature_beside
from cmilc_hpc.io.maps import read_map
from cmilc_hpc.results.verdict import read_result

ANGLE = 2 * hp.Rotator(coord="GE").angle_ref(*hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2)))
PATTERN = np.array([0 * ANGLE, np.cos(ANGLE), -np.sin(ANGLE)])
DUST = np.array([pixels_of(alm)[:1] for alm in sky()["foregrounds"]])
CMB = halves().mean(axis=0)[:, :1] - DUST
IN_150 = np.equal(FREQS, 150)[:, None, None]


def result_of(splits):
    instrument = {"freq_ghz": FREQS, "fwhm_arcmin": FWHMS}
    return separate(None, instrument, splits=list(splits), methods="robust", a_lens=1, lmax=LMAX, peaks=[0, 30]).result[
        0
    ]


def test_clean_maps_pass_and_maps_with_no_i_say_so():
    assert "temperature in Q and U (none found)" in result_of(halves())["tested"]
    for splits in (halves()[:, :, 1:], halves() * np.array([[0], [1], [1]])):
        row = result_of(splits)
        assert "temperature in Q and U (not run: the maps hold no I)" in row["tested"] and row["verdict"] == "limit"


@pytest.mark.parametrize(
    ("leak", "words"),
    [
        (5e-4 * CMB, r"the CMB's temperature .* in all channels, by about 0\.0[3-6]\d*% .* by roughly \+0\.00[2-6]"),
        (5e-4 * CMB * IN_150, "the CMB's temperature .* in channel 150"),
        (5e-2 * DUST * IN_150, "the dust's temperature"),
    ],
    ids=["all", "one", "dust"],
)
def test_a_leak_is_named_with_its_size_and_its_effect(leak, words):
    with pytest.warns(UserWarning, match=words):
        row = result_of(halves() + leak * PATTERN)
    assert row["verdict"] == "untrusted" and "temperature in Q and U" in row["note"]


@pytest.mark.slow
def test_the_workflow_reads_i_from_the_splits_files(tmp_path):
    run_steps(config_of(write_splits(tmp_path, halves() + 5e-4 * CMB * PATTERN), methods=["robust"]), tmp_path / "out")
    (row,) = read_result(tmp_path / "out/result.csv")
    assert row["verdict"] == "untrusted" and "temperature in Q and U (found)" in row["tested"]


def test_i_is_found_beside_q_and_u_and_nothing_else_is_taken_for_it(tmp_path):
    iqu, labels = halves()[0, 0].astype(np.float32), {"unit": "uK_CMB", "ordering": "RING"}
    write(tmp_path / "iqu.fits", iqu)
    write(tmp_path / "qu.fits", iqu[1:], column_names=["Q", "U"])
    np.save(tmp_path / "iqu.npy", iqu)
    np.save(tmp_path / "qu.npy", iqu[1:])
    named = inspect_map(tmp_path / "iqu.fits", "B", columns=["Q_POLARISATION", "U_POLARISATION"])
    for file in (named, *(inspect_map(tmp_path / name, "B", **labels) for name in ("iqu.fits", "iqu.npy"))):
        assert np.array_equal(read_map(temperature_beside(file), None), iqu[:1])
    assert not any(temperature_beside(inspect_map(tmp_path / name, "B", **labels)) for name in ("qu.fits", "qu.npy"))
