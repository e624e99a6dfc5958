"""The conversion of a CosmoMC .dataset."""

from itertools import combinations_with_replacement

import cosmomc_to_sacc
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmilc_hpc.io.channel_sacc import SaccFile

NAMES = ["a_BxA_E", "a_Bxa_B", "b_Bxa_B", "b_Bxb_B"]
# Each cell says which bin and which of those spectra it is.
VALUES = 10.0 * np.arange(1, 3)[:, None] + np.arange(4)


def write_dataset(folder, order=range(4), includes_noise="F"):
    order, ell = list(order), np.arange(2, 22)
    keys = {"map_names": "A_E a_B b_B", "map_fields": "E B B", "nbins": "2", "cl_hat_includes_noise": includes_noise}
    keys |= dict.fromkeys(["covmat_cl", "bin_window_in_order"], listed := " ".join(NAMES[place] for place in order))
    keys |= {"covmat_fiducial": "covariance.dat", "bin_window_files": "window%u.dat"}
    for kind, factor in (("cl_hat", 1), ("cl_noise", 0.25), ("cl_fiducial", 2)):
        keys |= {f"{kind}_order": listed, f"{kind}_file": f"{kind}.dat"}
        np.savetxt(folder / f"{kind}.dat", np.column_stack([[1, 2], factor * VALUES[:, order]]), header="made up")
    for number, name in enumerate("ab"):
        keys[f"bandpass[{name}_B]"] = f"{name}.txt"
        np.savetxt(folder / f"{name}.txt", [[99 + 100 * number + step, step % 2] for step in range(3)])
        np.savetxt(folder / f"window{number + 1}.dat", np.column_stack([ell, *4 * [0.1 * ((ell > 11) == number)]]))
    np.savetxt(folder / "covariance.dat", np.outer(VALUES[:, order], VALUES[:, order]))
    (folder / "test.dataset").write_text("".join(f"{key} = {value}\n" for key, value in keys.items()))


def convert(folder):
    return cosmomc_to_sacc.main([str(folder / "test.dataset"), str(folder / "out")])


def read(path, names):
    file = SaccFile(str(path))
    return file, file.select(list(combinations_with_replacement(names, 2)), file.centres(names[0]))


@settings(max_examples=8)
@given(st.permutations(range(4)), st.sampled_from("TF"))
def test_the_spectra_may_be_listed_in_any_order(tmp_path_factory, order, includes_noise):
    write_dataset(folder := tmp_path_factory.mktemp("cosmomc"), order, includes_noise)
    assert convert(folder) == 0
    file, signal = read(folder / "out.fits", "ab")
    np.testing.assert_allclose(signal.values, VALUES[:, 1:] * (0.75 if includes_noise == "T" else 1))
    np.testing.assert_allclose(signal.centres, [6.5, 16.5])
    np.testing.assert_allclose(file.covariance(signal), np.multiply.outer(VALUES[:, 1:], VALUES[:, 1:]))
    assert file.band("b").freq_ghz == (200,)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("nbins = 2", "nbins = 3", "window3.dat: no such file"),
        ("nbins = 2", "nbins = two", "nbins is 'two'"),
        ("nbins = 2", "nbins = 0", "nbins is '0'"),
        ("nbins = 2", "nbins = 1", "it has 2 rows, but nbins is 1"),
        ("nbins = 2", "nbins = 2\nnbins = 1", "`nbins` is given twice"),
        ("covmat_cl", "other", "it has no `covmat_cl`"),
        ("b_Bxa_B", "b_BxA_E", "lacks a_Bxb_B"),
        ("E B B", "E E E", "has no B"),
        ("E B B", "B B", "3 `map_names`, but 2 `map_fields`"),
        ("noise = F", "noise = maybe", "cl_hat_includes_noise is 'maybe'"),
        ("= a.txt", "= cl_hat.dat", "it has 5 columns"),
        ("= a.txt", "= test.dataset", "no table of numbers"),
    ],
)
def test_a_fault_is_named(tmp_path, capsys, old, new, message):
    write_dataset(tmp_path)
    (tmp_path / "test.dataset").write_text((tmp_path / "test.dataset").read_text().replace(old, new))
    assert convert(tmp_path) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.glob("*.fits"))


def test_the_real_dataset_gives_the_files_of_an_independent_conversion(shared, tmp_path):
    folder, names = shared / "data/spectra", ["B2K", "P100", "P143", "P217", "P353"]
    cosmomc_to_sacc.convert(folder / "BKPlanck/BKPlanck_detset_comb_dust.dataset", tmp_path / "bkplanck")
    for name in ("bkplanck_noise.fits", "bkplanck.fits"):
        (our_file, ours), (their_file, theirs) = (read(place / name, names) for place in (tmp_path, folder))
        np.testing.assert_allclose(ours.values, theirs.values, rtol=1e-6)
    np.testing.assert_allclose(ours.windows, theirs.windows, atol=1e-6)
    np.testing.assert_allclose(our_file.covariance(ours), their_file.covariance(theirs), rtol=1e-6)
    np.testing.assert_allclose(our_file.band("P353").freq_ghz, their_file.band("P353").freq_ghz)
