"""Beams, against healpy."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.beams import read_beam
from cmilc_hpc.sky.bands import delta_band
from cmilc_hpc.sky.channels import Channel, gaussian_beam

ELL = np.arange(101)
T, E, B = (hp.gauss_beam(np.radians(degrees), 100) for degrees in (1.0, 1.1, 1.2))


def test_gaussian_beam():
    expected = hp.gauss_beam(np.radians(0.5), 300, pol=True).T
    assert_allclose([gaussian_beam(30, 300, field) for field in "TEB"], expected[:3])
    assert_array_equal(gaussian_beam(0, 5, "B"), 1)


@pytest.mark.parametrize(
    ("columns", "header", "expected"),
    [
        ([T], "", [T, T, T]),
        ([ELL, T], "l B_l", [T, T, T]),
        ([ELL[2:], T[2:]], "", [T, T, T]),
        ([ELL[::-10], T[::-10]], "", [T, T, T]),
        ([ELL, T, 1e-4 * ELL], "", [T, T, T]),
        ([ELL, T, E * (ELL > 1)], "", [T, E, E]),
        ([T, E, B, T], "", [T, E, B]),
        ([B, ELL, E, T], "B ell E T", [T, E, B]),
        ([ELL, T, E, B], "ell bl_T bl_E bl_B", [T, E, B]),
    ],
)
def test_text_beams(columns, header, expected, tmp_path):
    np.savetxt(path := tmp_path / "beam.txt", np.transpose(columns), header=header)
    beam = read_beam(str(path))
    by_field = np.array([beam.t, beam.e, beam.b])
    assert_allclose(by_field[:, 2:], np.array(expected)[:, 2:])
    assert_allclose(by_field[:, :2], 1, rtol=1e-3)


@pytest.mark.parametrize(("kind", "form"), [(fits.BinTableHDU, "D"), (fits.TableHDU, "D24.15")])
def test_fits_table_beams(kind, form, tmp_path):
    columns = {"TEMPERATURE": T, "CURL": B, "GRADIENT": E}
    hdu = kind.from_columns([fits.Column(name, form, array=values) for name, values in columns.items()])
    hdu.writeto(path := tmp_path / "beam.fits")
    channel = Channel("", 22.8, delta_band(22.8), None, read_beam(str(path)))
    assert channel.name == "22.8"
    assert_allclose([channel.beam(50, field) for field in "TEB"], [T[:51], E[:51], B[:51]])
    with pytest.raises(CmilcError, match="beam.fits: .* ends at l = 100, short of lmax = 101"):
        channel.beam(101, "B")


def test_fits_image_beam(shared):
    path = shared / "data/wmap7/gaussbeam_10arcmin_lmax512_pol.fits"
    beam = read_beam(str(path))
    assert_array_equal([beam.t, beam.e, beam.b], fits.getdata(path)[:3])


@pytest.mark.parametrize(
    ("columns", "header", "message"),
    [
        ([ELL, 40 * T], "", "peaks at 40"),
        ([ELL, T, E, B], "ell b100 b143 b217", "one file per channel"),
        ([ELL / 4, T], "", "whole numbers"),
        ([ELL + 30, T], "", "from 30"),
        ([ELL, T], "theta response", "profile in angle"),
        ([ELL, T**2], "ell TT_2_TT", "squared"),
    ],
)
def test_faulty_beams(columns, header, message, tmp_path):
    np.savetxt(path := tmp_path / "beam.txt", np.transpose(columns), header=header)
    with pytest.raises(CmilcError, match=f"beam.txt: .*{message}"):
        read_beam(str(path))
