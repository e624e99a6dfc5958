"""SACC files of the channels' spectra: any order and scaling is read alike, and what a file lacks is named."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
import sacc
from channel_files import CENTRES, ELL, WINDOWS, Sky, as_sacc
from hypothesis import given, settings
from hypothesis import strategies as st

from cmilc_hpc import CmilcError
from cmilc_hpc.io.channel_sacc import SaccFile, band_table, write_channel_sacc
from cmilc_hpc.sky.bands import delta_band, tabulated_band, top_hat_band
from cmilc_hpc.sky.moments import Pivots, mixing_matrix, moment_rj

SKY = Sky(freq_ghz=(93, 145, 280))
SPECTRA, NAMES = SKY.draw(0), ["f93", "f145", "f280"]


def read(path):
    file = SaccFile(str(path))
    selection = file.select(list(combinations_with_replacement(NAMES, 2)), file.centres(NAMES[0]))
    return selection, file.covariance(selection), list(map(file.band, NAMES))


@settings(max_examples=8)
@given(st.permutations(range(6)), st.booleans(), st.floats(-2, 0))
def test_the_order_and_the_unit_of_the_bandpowers_do_not_matter(tmp_path_factory, order, flipped, power):
    """A power of −2 makes them C_l."""
    path = tmp_path_factory.mktemp("sacc") / "cells.fits"
    as_sacc(SKY, SPECTRA, order=order, flipped=flipped, scale=CENTRES**power).save_fits(str(path))
    selection, covariance, bands = read(path)
    np.testing.assert_allclose(selection.values, SPECTRA.signal)
    np.testing.assert_allclose(selection.windows[:, -1, 2:], WINDOWS)
    np.testing.assert_allclose(covariance, SPECTRA.covariance)
    assert [band.freq_ghz for band in bands] == [(93,), (145,), (280,)]


def drop_bin(file):
    file.remove_indices(file.indices("cl_bb", ("f93", "f280"))[2:3])


def rename_to_ee(file):
    for point in file.data:
        point.data_type = "cl_ee"


SPOILT = {
    "no covariance.*bandpowers.covariance": lambda file: setattr(file, "covariance", None),
    "no cl_bb of f93 x f280": lambda file: file.remove_selection("cl_bb", ("f93", "f280")),
    "f93 x f280 has no bin at l = 79.5": drop_bin,
    "no spectra of the type cl_bb": rename_to_ee,
    "f93 x f93 is not finite": lambda file: setattr(file.data[0], "value", np.nan),
    "variance that is not positive": lambda file: file.covariance.covmat.fill(0),
    "f145 has no bandpass": lambda file: file.tracers.update(f145=sacc.BaseTracer.make("Misc", "f145")),
    "f145 has the unit K_CMB": lambda file: setattr(file.tracers["f145"], "map_unit", "K_CMB"),
    "bandpass of f145 .* not in GHz": lambda file: setattr(file.tracers["f145"], "nu", file.tracers["f145"].nu * 1e9),
    "window is empty": lambda file: file.data[0].tags["window"].weight.fill(0),
    "window skips": lambda file: setattr(file.data[0].tags["window"], "values", 2 * ELL),
}


@pytest.mark.filterwarnings("ignore:.*masked element")
@pytest.mark.parametrize("message", [*SPOILT, "no bandpower windows"])
def test_what_a_file_lacks_is_named(tmp_path, message):
    file = as_sacc(SKY, SPECTRA, windows=message in SPOILT)
    SPOILT.get(message, id)(file)
    file.save_fits(str(tmp_path / "cells.fits"))
    with pytest.raises(CmilcError, match=f"cells.fits: .*{message}"):
        read(tmp_path / "cells.fits")


@settings(max_examples=10)
@given(st.floats(0, 0.95))
def test_a_file_that_is_cut_short_is_refused(tmp_path_factory, share):
    path = tmp_path_factory.mktemp("sacc") / "cells.fits"
    as_sacc(SKY, SPECTRA).save_fits(str(path))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(CmilcError, match=r"cells\.fits: "):
        read(path)


def test_every_spectrum_is_where_bbpower_looks_for_it(tmp_path):
    """It takes the tracers in sorted order, E before B, and asks for each pair of maps once, the earlier one first."""
    bandpasses, values = dict.fromkeys(["100", "40"], band_table(delta_band(100))), np.arange(80.0).reshape(10, 8)
    settings = {"centres": CENTRES, "windows": np.pad(WINDOWS, ((0, 0), (2, 0)))[None], "provenance": {}}
    covariance = np.diag(1 + values.ravel()) + 0.1
    write_channel_sacc(tmp_path / "a.fits", bandpasses, fields="eb", values=values, covariance=covariance, **settings)
    file = sacc.Sacc.load_fits(str(tmp_path / "a.fits"))
    asked = "ee 100 100, eb 100 100, ee 100 40, eb 100 40, bb 100 100, be 100 40, bb 100 40"
    asked += ", ee 40 40, eb 40 40, bb 40 40"
    assert len(file.mean) == values.size
    for expected, (kind, *pair) in zip(values, map(str.split, asked.split(", ")), strict=True):
        rows = file.indices(f"cl_{kind}", tuple(pair))
        np.testing.assert_array_equal(file.mean[rows], expected)
        np.testing.assert_allclose(file.covariance.covmat[rows, rows], 1.1 + expected)
        np.testing.assert_array_equal(file.get_bandpower_windows(rows).weight[2:].T, WINDOWS)


@pytest.mark.parametrize(
    "band",
    [delta_band(150), top_hat_band(150, 0.3), tabulated_band(np.arange(120.0, 181), np.hanning(61))],
    ids=["delta", "top hat", "table"],
)
def test_a_written_bandpass_gives_our_dust_by_a_plain_sum(band):
    freq_ghz, response = band_table(band)
    weight, x = response * freq_ghz**2 * np.gradient(freq_ghz), freq_ghz / 56.79
    dust = weight @ moment_rj("dust", Pivots(), freq_ghz) / (weight @ (x / 2 / np.sinh(x / 2)) ** 2)
    of_delta, of_band = mixing_matrix([delta_band(150), band], [], Pivots(), keep="dust")[:, 0]
    at_150 = moment_rj("dust", Pivots(), np.array([150.0]))[0] * (np.sinh(75 / 56.79) / (75 / 56.79)) ** 2
    assert dust / at_150 == pytest.approx(of_band / of_delta, rel=1e-4)
