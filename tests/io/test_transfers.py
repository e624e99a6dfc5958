"""The transfer functions of filtered maps."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.sky.channels import gaussian_beam

ELL = np.arange(41.0)
T, E, B = (ELL**2 / (ELL**2 + knee**2) for knee in (5, 10, 15))


@pytest.fixture(scope="module")
def channel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("transfers")

    def read(columns, header="", kind="transfer", cell="f.txt"):
        np.savetxt(folder / "f.txt", np.transpose(columns), header=header)
        (folder / "table.csv").write_text(f"freq_ghz,fwhm_arcmin,{kind}\n100,30,{cell}\n")
        return read_instrument(folder / "table.csv")[0]

    return read


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (([T],), [T, T, T]),
        (([T, E],), [T, E, E]),
        (([ELL[::-1], T[::-1]],), [T, T, T]),
        (([ELL, T, E, B],), [T, E, B]),
        (([ELL, T, B], "ell F_l sigma"), [T, T, T]),
        (([B, ELL, E, T], "tf_B ell tf_E tf_T"), [T, E, B]),
        (([ELL, T**2], "", "power_transfer"), [T, T, T]),
        (([ELL, B**2, 0 * B, E**2], "l BB EB EE", "power_transfer"), [E, E, B]),
        (([ELL, T, E], "l f90 f150", "transfer", "{file: f.txt, column: f150}"), [E, E, E]),
        (([T], "", "transfer", ""), np.ones((3, 41))),
    ],
)
def test_forms(arguments, expected, channel):
    filtered = channel(*arguments)
    assert_allclose([filtered.transfer(40, field) for field in "TEB"], expected)
    assert_array_equal(filtered.beam(40, "B"), gaussian_beam(30, 40, "B"))


def test_bins_are_interpolated_from_zero_and_held(channel):
    bins = [[2.5, 4.5, 5.5], [0.2, 0.6, 0.8]]
    expected = np.array([0, 0, 0, 0.3, 0.5, 0.7, 0.8, 0.8, 0.8])
    assert_allclose(channel(bins).transfer(8, "B"), expected)
    assert_allclose(channel(bins, kind="power_transfer").transfer(3, "B") ** 2, expected[:4])
    assert_allclose(channel([[-0.01, 0.25, 1]], kind="power_transfer").transfer(2, "T"), [0, 0.5, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([ELL, 100 * T],), "peaks at 98"),
        (([ELL, T, 0.01 * T],), "peaks at 0.0098"),
        (([ELL, ELL + 1, T],), "peaks at 41"),
        (([ELL, T - 0.3],), "is -0.3 at l = 0"),
        (([ELL // 2, T],), "each once"),
        (([ELL, E, B], "l EE BB"), "under power_transfer"),
        (([ELL, T, E], "l f90 f150"), r"\(f90, f150\).*`column`"),
        (([ELL, T, E], "l T TEMP"), "unclear"),
        (([ELL, T, T, T, T],), "4 columns"),
        (([T], "", "transfer,power_transfer", "f.txt,f.txt"), "both"),
        (([T], "", "transfer_function"), "Did you mean 'transfer'"),
        (([T], "", "transfer", "0.9"), "names a file"),
    ],
)
def test_faults(arguments, message, channel):
    with pytest.raises(CmilcError, match=f"table.csv.*{message}"):
        channel(*arguments)


@given(
    rows=st.lists(st.tuples(st.floats(-1, 60), *[st.floats(-0.1, 1.6)] * 2), min_size=1, max_size=4),
    header=st.sampled_from(["", "l E B", "l err sigma", "T l P", "l BB x"]),
    kind=st.sampled_from(["transfer", "power_transfer"]),
)
def test_any_table_gives_factors_or_a_clear_error(rows, header, kind, channel):
    with contextlib.suppress(CmilcError):
        factor = channel(np.transpose(rows), header, kind).transfer(70, "B")
        assert factor.shape == (71,) and np.all((factor >= 0) & (factor <= 1.5))
