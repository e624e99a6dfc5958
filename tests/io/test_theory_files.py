"""The user's own theory spectra, written from the built-in table in the layouts of CAMB 2.0 and CLASS 3.4."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.theory_files import read_theory
from cmilc_hpc.sky.cmb import PAIRS, Theory, theory, theory_digest

LMAX = 320
ELL = np.arange(LMAX + 1)
TO_D = (ELL * (ELL + 1) / (2 * np.pi))[:, None]
UK2 = 2.7255e6**2
# D_l in uK², as (l, pair).
LENSED, TENSOR = (np.transpose([theory(pair, LMAX)[part] for pair in PAIRS]) * TO_D for part in (0, 1))
KINDS = {"lensed": LENSED, "tensor": TENSOR}
CLASS_ORDER = [0, 1, 3, 2]


def raw(d):
    return d / np.maximum(TO_D, 1e-9)


def with_l(d, first=2):
    return np.column_stack([ELL[: len(d)], d])[first:]


def text(path, rows, header=""):
    np.savetxt(path, rows, fmt="%14.7g", header=header)


def npy(path, rows):
    with path.open("wb") as stream:
        np.save(stream, rows)


def camb(path, d):
    text(path, with_l(d), "   L    TT             EE             BB             TE")


def potentials(d):
    return np.hstack([d, np.full((len(d), 3), 1e-8)])


def class_own(path, d):
    header = "dimensionless total [l(l+1)/2pi] C_l's\n\n1:l 2:TT 3:EE 4:TE 5:BB 6:phiphi 7:TPhi 8:Ephi"
    text(path, with_l(potentials(d[:, CLASS_ORDER] / UK2)), header)


FORMS = {
    "camb": camb,
    "old camb": lambda path, d: text(path, with_l(d)),
    "save_cmb_power_spectra": lambda path, d: text(path, with_l(potentials(d), 0), " L TT EE BB TE PP PT PE"),
    "savetxt": lambda path, d: text(path, d / UK2),
    "savetxt of C_l": lambda path, d: text(path, raw(d)),
    "save": lambda path, d: npy(path, d / UK2),
    "save in K², padded": lambda path, d: npy(path, np.pad(d * 1e-12, ((0, 50), (0, 0)))),
    "class": class_own,
    "class, no header": lambda path, d: text(path, with_l(d[:, CLASS_ORDER] / UK2)),
    "class as camb": lambda path, d: text(path, with_l(potentials(d)), "1:l 2:TT 3:EE 4:BB 5:TE 6:dd 7:dT 8:dE"),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("theory") / "cl.dat"


def read(path, kind, r=None, lmax=LMAX, notes=None):
    files = [Address(str(path)) if kind == slot else None for slot in KINDS]
    return read_theory(*files, r, lmax, [] if notes is None else notes)


def assert_built_in(loaded, lmax=LMAX):
    for pair in PAIRS:
        assert_allclose(loaded.spectra(pair, lmax), theory(pair, lmax), rtol=1e-6)


def changed(d, place, value):
    d = d.copy()
    d[place] = value
    return d


def test_the_default_is_the_built_in_table():
    assert read_theory(None, None, None, LMAX, []) == Theory()
    assert Theory().digest == theory_digest()
    assert_array_equal(Theory().spectra("TE", 50), theory("TE", 50))


def test_a_theory_is_its_numbers_and_not_its_path(tmp_path):
    for name, scale in {"a": 1, "b": 1, "c": 1.01}.items():
        npy(tmp_path / name, scale * LENSED)
    a, b, c = (read(tmp_path / name, "lensed") for name in "abc")
    assert len({a, b, pickle.loads(pickle.dumps(a))}) == 1
    assert a.digest == b.digest and len({a.digest, c.digest, theory_digest()}) == 3
    assert a.label == f"lensed {tmp_path / 'a'} (D_l, uK^2, to l = 320); tensor built in"
    with pytest.raises(CmilcError, match="end at l = 320"):
        a.spectra("BB", LMAX + 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_read(path, form, kind):
    FORMS[form](path, KINDS[kind])
    assert_built_in(read(path, kind, notes=(notes := [])))
    assert not notes


@given(
    kind=st.sampled_from(list(KINDS)),
    order=st.permutations([1, 2, 3]),
    unit=st.sampled_from([1, 1e-12, 1 / UK2]),
    as_c_l=st.booleans(),
    first=st.sampled_from([None, 0, 1, 2]),
    log_r=st.floats(-4, 0.3),
    level=st.floats(0.95, 1.05),
    tilt=st.floats(-0.05, 0.05),
)
def test_any_convention_gives_the_same_spectra(path, kind, order, unit, as_c_l, first, log_r, level, tilt):
    d = KINDS[kind] * level * (np.maximum(ELL, 1)[:, None] / 80) ** tilt
    r = 10**log_r if kind == "tensor" else None
    rows = (raw(d) if as_c_l else d)[:, [0, *order]] * unit * (r or 1)
    npy(path, rows if first is None else with_l(rows, first))
    loaded = read(path, kind, r)
    assert_allclose([loaded.spectra(pair, LMAX)[kind == "tensor"] for pair in PAIRS], raw(d).T, rtol=1e-12)


def test_fortran_exponents_of_three_digits(path):
    camb(path, TENSOR)
    path.write_text(path.read_text() + "   321   0.12345-100   0.12345-100   0.12345-100  -0.12345-101\n")
    loaded = read(path, "tensor")
    assert_built_in(loaded)
    assert_allclose(loaded.spectra("TE", 321)[1][321], -0.12345e-101 * 2 * np.pi / (321 * 322))
    path.write_text(path.read_text() + "   322   0.12345-100\n")
    with pytest.raises(CmilcError, match="line 322: this is not a full row"):
        read(path, "tensor")


def test_tensors_that_end_early_are_extended(path):
    npy(path, TENSOR)
    tensor = read(path, "tensor", lmax=400, notes=(notes := [])).spectra("BB", 400)[1]
    assert len(tensor) == 401 and tensor[LMAX] > 0 and not tensor[LMAX + 1 :].any()
    assert "taken as zero" in notes[0]
    npy(path, TENSOR[:97])
    assert_built_in(read(path, "tensor", lmax=96), 96)


@pytest.mark.parametrize(
    ("kind", "rows", "note"),
    [
        ("tensor", 1.2 * TENSOR, "fitted r by about 0.83"),
        ("lensed", LENSED * [1, 1, 0.3, 1], "BB is 0.3 times"),
        ("lensed", changed(LENSED, (2, 2), LENSED[2, 2] / 2), "50% off the shape"),
    ],
)
def test_another_level_is_noted(path, kind, rows, note):
    npy(path, rows)
    read(path, kind, notes=(notes := []))
    assert note in notes[0]


STOPS = [
    ("tensor", 0.01 * TENSOR, None, r"seems to be for r = 0.01 \(uK\^2\), not r = 1"),
    ("tensor", 0.1 * TENSOR / UK2, None, r"r = 0.1 \(dimensionless\)"),
    ("tensor", 0.1 * TENSOR / UK2, 0.01, "not r = 0.01"),
    ("tensor", TENSOR, 0.2, "not r = 0.2"),
    ("tensor", 0 * TENSOR, None, "all zero"),
    ("tensor", LENSED, None, "swapped"),
    ("tensor", LENSED + TENSOR, None, "holds scalars"),
    ("tensor", TENSOR[:200], None, "tensors still matter"),
    ("tensor", changed(TENSOR, (5, 2), 0), None, "BB at l = 5 is not above zero"),
    ("lensed", TENSOR, None, "swapped"),
    ("lensed", LENSED * [1, 1, 0, 1], None, "not lensed"),
    ("lensed", LENSED + 1e-4 * TENSOR, None, "also holds tensors, of r near 0.0001"),
    ("lensed", LENSED * [1, 1, 0, 1] + 0.1 * TENSOR, None, "also holds tensors, of r near 0.1"),
    ("lensed", LENSED[:310], None, "before lmax"),
    ("lensed", np.pad(LENSED[:310], ((0, 50), (0, 0))), None, "end at l = 309"),
    ("lensed", LENSED[:40], None, "too soon"),
    ("lensed", LENSED[2:], None, "Add l as the first column"),
    ("lensed", with_l(LENSED[2:], 0), None, "no l = 0 or 1"),
    ("lensed", with_l(LENSED, 30), None, "starts at l = 30"),
    ("lensed", with_l(LENSED)[::2], None, "l = 2 is followed by 4"),
    ("lensed", with_l(LENSED[:, [0, 1, 3]]), None, "3 columns of spectra"),
    ("lensed", with_l(np.column_stack([LENSED[:, [0, 1, 3]], 1e7 + ELL])), None, "not TT followed by"),
    ("lensed", np.abs(LENSED), None, "where only TE is"),
    ("lensed", LENSED * [1, 100, 1, 1], None, "not the CMB's"),
    ("lensed", 2 * np.pi * LENSED, None, "unit is in doubt"),
    ("lensed", 2 * np.pi * LENSED / UK2, None, "unit is in doubt"),
    ("lensed", raw(LENSED) * (2 * ELL + 1)[:, None], None, "unit is in doubt|its level suggests"),
    ("lensed", changed(LENSED, (200, 2), 1), None, "BB at l = 200"),
    ("lensed", changed(LENSED, (310, 1), -1), None, "EE at l = 310 is not above zero"),
    ("lensed", changed(LENSED, (310, 3), 1e4), None, "TE at l = 310 is above"),
    ("lensed", changed(LENSED, (9, 0), np.nan), None, "NaN"),
]


@pytest.mark.parametrize(("kind", "rows", "r", "message"), STOPS, ids=[stop[-1] for stop in STOPS])
def test_doubtful_spectra_stop(path, kind, rows, r, message):
    npy(path, rows)
    with pytest.raises(CmilcError, match=message) as error:
        read(path, kind, r)
    assert str(error.value).startswith(str(path))


@pytest.mark.parametrize(
    ("d", "header", "message"),
    [
        (LENSED, "L TT BB EE TE", "Correct the header"),
        (LENSED, "L TT EE TE PP", "TT, EE, BB and TE are needed"),
        (np.hstack([LENSED, LENSED]), "L TT EE BB TE TT EE BB TE", "same spectrum"),
        (changed(LENSED, (LMAX, 3), np.nan), "", "line 319: 'nan' is not a finite number"),
    ],
)
def test_doubtful_text_stops(path, d, header, message):
    text(path, with_l(d), header)
    with pytest.raises(CmilcError, match=message):
        read(path, "lensed")


@pytest.mark.parametrize("last", ["1e-100", "1.0-100"])
@pytest.mark.parametrize("row", [0, 100, LMAX - 2])
@pytest.mark.parametrize("column", [1, 2, 4])
def test_a_cell_that_is_no_number_is_named(path, row, column, last):
    cells = with_l(LENSED).astype(str)
    cells[50, 4], cells[row, column] = last, "(0.1)"
    np.savetxt(path, cells, fmt="%s")
    with pytest.raises(CmilcError, match=rf"line {row + 1}: '\(0.1\)' is not a finite number"):
        read(path, "lensed")


@pytest.mark.parametrize(("kind", "r"), [("lensed", 1), ("tensor", 0), ("tensor", np.nan)])
def test_a_senseless_tensor_r_stops(path, kind, r):
    with pytest.raises(CmilcError, match="theory.tensor_r"):
        read(path, kind, r)
