"""Filters of scans, which turn E into B: the matrix, the column EE_BB, and the warning where there is neither."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sky_files import FREQS, FWHMS, LMAX, NSIDE, config_of, galactic_mask, gaussian, halves, pixels_of, write_splits
from support import small_config, store_of, summary_of

from cmilc_hpc import CmilcError, separate
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.observation_matrices import inspect_matrix
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.io.transfers import read_leakage, read_transfer
from cmilc_hpc.results.verdict import read_result
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.sphere import scan_filter

NPIX, ELL = 12 * NSIDE**2, np.arange(LMAX + 1)
# The filter leaves exact zeros at the poles.
pytestmark = pytest.mark.filterwarnings("ignore:.*zero pixels")


@cache
def ring_filter():
    """Return the filter, in RING order, that takes the mean off each sixth of each ring."""
    theta, phi = hp.pix2ang(NSIDE, np.arange(NPIX))
    scans = np.unique(np.column_stack([theta, phi // (np.pi / 3)]), axis=0, return_inverse=True)[1]
    members = sparse.csr_array((np.ones(NPIX), (np.arange(NPIX), scans)))
    return sparse.csr_array(sparse.eye_array(NPIX) - members @ sparse.diags_array(1 / members.sum(axis=0)) @ members.T)


def filtered(maps):
    return (ring_filter() @ maps.reshape(-1, NPIX).T).T.reshape(maps.shape)


def write_matrix(path, stokes=3, factor=1):
    nested = hp.nest2ring(NSIDE, np.arange(NPIX))
    sparse.save_npz(path, factor * sparse.block_diag([ring_filter()[nested][:, nested]] * stokes, format="csr"))
    return path


def write_table(path, *, leakage):
    """Measure the filter with healpy, under the mask."""
    rng, mask = np.random.default_rng(0), galactic_mask()

    def powers(maps):
        fields = (hp.alm2map(alm, NSIDE) * mask for alm in hp.map2alm(maps, LMAX)[1:])
        return np.array([hp.anafast(field, lmax=LMAX, iter=0)[1:].reshape(-1, 4).sum(axis=1) for field in fields])

    def responses(row, pair):
        skies = [pixels_of(gaussian(rng, np.outer(np.eye(3)[1 + row], theory(pair, LMAX)[0]))) for _ in range(6)]
        return sum(powers(filtered(maps)) for maps in skies) / sum(map(powers, skies))[row]

    (ee, ee_bb), (_, bb) = responses(0, "EE"), responses(1, "BB")
    columns = np.column_stack([np.arange(2.5, LMAX, 4), ee, bb, ee_bb])[:, : 3 + leakage]
    np.savetxt(path, columns, header="ell EE BB" + " EE_BB" * leakage, comments="")
    return path


def write_instrument(folder, column, file):
    rows = "".join(f"{freq},{fwhm},4,{file}\n" for freq, fwhm in zip(FREQS, FWHMS, strict=True))
    (folder / "instrument.csv").write_text(f"freq_ghz,fwhm_arcmin,depth_p_uk_arcmin,{column}\n{rows}")
    return folder / "instrument.csv"


def fitted(instrument, splits):
    """Return r and sigma_r of every fit, and the result."""
    settings = {"methods": ["NILC", "robust"], "a_lens": 1, "lmax": LMAX, "peaks": [0, 30], "spectra": {"lmin": 16}}
    result = separate(None, instrument, splits=list(splits), mask=galactic_mask(), **settings)
    return np.array(result.summary["r"]), np.array(result.summary["sigma_r"]), result.result[0]


@cache
def unfiltered():
    return fitted({"freq_ghz": FREQS, "fwhm_arcmin": FWHMS}, halves())


def test_a_matrix_in_toasts_layout_is_the_filter_and_takes_off_its_leak(tmp_path):
    matrix, inside = inspect_matrix(str(write_matrix(tmp_path / "r.npz"))), np.ones(NPIX, bool)
    maps = pixels_of(gaussian(np.random.default_rng(1), np.outer([0, 1, 0], theory("EE", LMAX)[0])))
    assert scan_filter.filtered(maps[1:], matrix) == pytest.approx(filtered(maps)[1:], abs=1e-6)
    leaked = hp.alm2cl(hp.map2alm(filtered(maps), LMAX)[2])[16:].sum()
    assert hp.alm2cl(scan_filter.purified(filtered(maps)[1:], matrix, inside, LMAX, 3)[1])[16:].sum() < 0.01 * leaked


@pytest.mark.slow
def test_a_filter_fakes_r_and_is_untrusted_unless_it_has_its_matrix_or_its_leakage(tmp_path):
    r, sigma_r, _ = unfiltered()
    instrument = write_instrument(tmp_path, "power_transfer", write_table(tmp_path / "f.txt", leakage=False))
    with pytest.warns(UserWarning, match="`observation_matrix`, or a column EE_BB"):
        leaking, _, row = fitted(instrument, filtered(halves()))
    assert (leaking - r)[0] > 4 * sigma_r[0] and row["verdict"] == "untrusted" and "EE_BB" in row["note"]
    cures = {"power_transfer": write_table(tmp_path / "f.txt", leakage=True)}
    for column, file in (cures | {"observation_matrix": write_matrix(tmp_path / "r.npz")}).items():
        cured, sigma_cured, row = fitted(write_instrument(tmp_path, column, file), filtered(halves()))
        assert abs(cured - r)[0] < 0.3 * (leaking - r)[0] and row["verdict"] == "limit"
    assert np.all(np.abs(cured) < 2.5 * sigma_cured) and np.all(sigma_cured < 1.5 * sigma_r)


@pytest.mark.slow
def test_the_workflow_reads_a_matrix_as_a_notebook_does(tmp_path):
    dataset = write_splits(tmp_path, splits := filtered(halves()).astype(np.float32))
    instrument = write_instrument(tmp_path, "observation_matrix", write_matrix(tmp_path / "r.npz"))
    rows = summary_of(
        config_of(dataset, methods=["NILC", "robust"], a_lens=[1], spectra={"lmin": 16}), tmp_path / "out"
    )
    r, sigma_r, _ = fitted(instrument, splits)
    assert [row["r"] for row in rows] == pytest.approx(r, abs=0.01 * sigma_r.min())
    assert read_result(tmp_path / "out/result.csv")[0]["verdict"] == "limit"


@pytest.mark.slow
@pytest.mark.parametrize("column", ["observation_matrix", "power_transfer"])
def test_a_simulated_sky_passes_through_the_filter_and_its_r_stays_right(column, tmp_path):
    is_matrix = column == "observation_matrix"
    file = write_matrix(tmp_path / "r.npz") if is_matrix else write_table(tmp_path / "f.txt", leakage=True)
    sky = {"splits": True, "r": 0.01}
    config = small_config(tmp_path, sky=sky, realisations=6, methods=["NILC"], a_lens=[1], spectra={"lmin": 16})

    def run(name):
        rows = [row for row in summary_of(config, tmp_path / name) if row["likelihood"] == "marginal"]
        total = [row["total"] for row in read_table(tmp_path / name / "small/bandpowers.csv", ["total"])]
        return np.mean([[row["r"], row["sigma_r"]] for row in rows], axis=0), np.array(total)

    write_instrument(tmp_path, "notes", "")
    (r, _), plain = run("plain")
    write_instrument(tmp_path, column, file)
    (r_filtered, sigma_r), total = run("filtered")
    assert abs(r_filtered - r) < 0.7 * sigma_r
    assert np.abs(total / plain - 1).max() > 0.05 and (is_matrix or total.mean() > 1.1 * plain.mean())


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda path: path.write_text("1 2 3"), "is not a sparse matrix"),
        (lambda path: np.savez(path, matrix=np.eye(3)), "is not a sparse matrix"),
        (lambda path: sparse.save_npz(path, sparse.eye_array(1000, format="csr")), r"the shape \(1000, 1000\)"),
        (lambda path: sparse.save_npz(path, sparse.eye_array(36 * 16**2, format="csr")), "is of nside 16, but"),
        (lambda path: write_matrix(path, stokes=1), "a matrix of I alone"),
        (lambda path: write_matrix(path, factor=1e9), "noise-weighted"),
        (lambda path: sparse.save_npz(path, sparse.diags_array(np.arange(3 * NPIX) % 2.0).tocsr()), "does not see 50%"),
    ],
)
def test_a_file_that_is_not_these_maps_matrix_is_refused(write, words, tmp_path):
    write(tmp_path / "r.npz")
    with pytest.raises(CmilcError, match=words):
        fitted(write_instrument(tmp_path, "observation_matrix", "r.npz"), halves())


def test_a_matrix_needs_its_maps_in_the_datasets_frame(tmp_path):
    dataset = write_splits(tmp_path, halves()[:, :, :, : NPIX // 4])
    write_instrument(tmp_path, "observation_matrix", write_matrix(tmp_path / "r.npz"))
    with pytest.raises(CmilcError, match="is of nside 32, but .*0_030.fits"):
        store_of(config_of(dataset, lmax=32, needlets={"peaks": [0, 16]}), tmp_path)


@given(st.permutations(["EE", "BB", "leak"]), st.sampled_from(["EE_BB", "ee->bb", "EE2BB", "EE_to_BB"]))
def test_the_leakage_is_read_in_any_column_and_is_no_fields_transfer(tmp_path_factory, order, spelling):
    path = tmp_path_factory.mktemp("table") / "f.csv"
    columns = {"ell": [10, 20], "EE": [0.64, 0.81], "BB": [0.25, 0.36], "leak": [0.02, -0.001]}
    names = ["ell", *order]
    header = ",".join(names).replace("leak", spelling)
    np.savetxt(path, np.transpose([columns[name] for name in names]), delimiter=",", header=header, comments="")
    assert read_leakage(Address(str(path)), power=True)[::5] == pytest.approx([0.02, 0.02, 0.02, 0.01, 0])
    transfer = read_transfer(str(path), power=True)
    assert (transfer.e[10], transfer.b[20]) == pytest.approx((0.8, 0.6))
