"""Naming a part of a file, and reading just that part of an array."""

import gzip
import pickle
import shutil
import subprocess

import h5py
import numpy as np
import pytest
from astropy.io import fits
from healpix_files import IQU, NPIX, SKY, save, table
from hypothesis import given, settings
from hypothesis import strategies as st
from support import require

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io import arrays
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.arrays import open_array
from cmilc_hpc.io.hdus import open_fits, pick_hdu
from cmilc_hpc.io.map_headers import inspect_map
from cmilc_hpc.io.maps import read_map


def hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["sky/maps"], file["nside"] = values, 8


def npy(stream, values):
    with stream as file:
        np.save(file, values)


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, values: np.save(path, np.asfortranarray(values)),
    "a.npy.gz": lambda path, values: npy(gzip.open(path, "wb"), values),  # noqa: SIM115
    "a.npz": lambda path, values: np.savez(path, maps=values),
    "compressed.npz": lambda path, values: np.savez_compressed(path, maps=values),
    "a.h5": hdf5,
    "a.fits": lambda path, values: fits.writeto(path, values, overwrite=True, checksum=True),
    "tiled.fits": lambda path, values: fits.CompImageHDU(values, compression_type="GZIP_2", quantize_level=0).writeto(
        path, overwrite=True, checksum=True
    ),
}


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=15, derandomize=True, deadline=None)
@given(data=st.data())
def test_any_selection_is_what_numpy_gives(tmp_path_factory, name, data):
    shape = data.draw(st.lists(st.integers(1, 5), min_size=1, max_size=4))
    selection = [data.draw(st.none() | st.integers(0, size - 1)) for size in shape]
    selection[data.draw(st.integers(0, len(shape) - 1))] = None
    values = np.random.default_rng(0).normal(size=shape).astype(data.draw(st.sampled_from(["<f4", ">f4", "<f8"])))
    WRITERS[name](path := tmp_path_factory.getbasetemp() / name, values.copy())
    with pytest.MonkeyPatch.context() as patch, open_array(Address(str(path))) as array:
        patch.setattr(arrays, "BLOCK_VALUES", 7)
        selected = array.read(tuple(selection))
        array.verify()
    assert np.array_equal(selected, values[tuple(slice(None) if at is None else at for at in selection)])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.text(st.characters(exclude_characters="\0", codec="utf-8"), min_size=1), st.from_regex(r"\A[\w/.-]+\Z"))
def test_the_short_form_splits_at_the_last_brackets(path, part):
    address = Address.of(f"{path}[{part}]")
    assert (address.path, address.part, str(address)) == (path, part, f"{path}[{part}]")


def test_brackets_in_the_name_of_a_real_file_are_kept(tmp_path):
    (path := tmp_path / "map.fits[1]").touch()
    assert Address.of(str(path)) == Address(str(path))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("this was unpickled",)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pkl"])
def test_nothing_is_unpickled(tmp_path, name):
    trap, path = np.array([Trap()], object), tmp_path / name
    WRITERS.get(name, lambda path, values: path.write_bytes(pickle.dumps(values)))(path, trap)
    with pytest.raises(CmilcError, match=f"{name}: .*never unpickled"), open_array(Address(str(path))):
        pass


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.h5", "a.fits"])
def test_a_truncated_file_is_named(tmp_path, name):
    WRITERS[name](path := tmp_path / name, SKY)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(CmilcError, match=f"{name}: .*damaged or truncated"), open_array(Address(str(path))) as array:
        array.verify()


def flip_a_bit(path):
    raw = bytearray(path.read_bytes())
    raw[-3001] ^= 1
    path.write_bytes(raw)


@pytest.mark.parametrize("name", ["a.npz", "a.fits", "tiled.fits"])
def test_one_wrong_bit_fails_an_arrays_checksum(tmp_path, name):
    WRITERS[name](path := tmp_path / name, SKY)
    flip_a_bit(path)
    with pytest.raises(CmilcError, match=f"{name}: .*damaged"), open_array(Address(str(path))) as array:
        array.verify()


def test_one_wrong_bit_fails_a_tables_datasum(tmp_path):
    table().writeto(path := tmp_path / "a.fits", checksum=True)
    assert np.array_equal(read_map(inspect_map(path, "B"), None), SKY[1:])
    flip_a_bit(path)
    with pytest.raises(CmilcError, match="a.fits: .*DATASUM"):
        read_map(inspect_map(path, "B"), None)


def test_the_datasum_of_a_text_table_counts_its_padding(tmp_path):
    column = fits.Column("T", "E15.7", "uK_CMB", array=SKY[0, :13])
    fits.TableHDU.from_columns([column]).writeto(path := tmp_path / "a.fits", checksum=True)
    with open_fits(str(path)) as hdus:
        hdu = list(hdus)[1]
        hdu.verify()
        assert hdu.stored.verify_datasum() == 1


def test_several_arrays_are_listed(tmp_path):
    np.savez(path := tmp_path / "a.npz", first=SKY, second=2 * SKY)
    for part, message in ((None, "2 arrays: first, second"), ("third", "no array 'third'. Choose from: first, second")):
        with pytest.raises(CmilcError, match=message), open_array(Address(str(path), part)):
            pass
    with open_array(Address.of(f"{path}[second]")) as array:
        assert np.array_equal(array.read((1, None)), 2 * SKY[1])


def test_an_array_that_lives_in_another_file_is_refused(tmp_path):
    hdf5(tmp_path / "real.h5", SKY)
    with h5py.File(tmp_path / "link.h5", "w") as file:
        file["maps"] = h5py.ExternalLink(str(tmp_path / "real.h5"), "sky/maps")
    with pytest.raises(CmilcError, match="kept in other files"), open_array(Address(str(tmp_path / "link.h5"), "maps")):
        pass


@pytest.mark.parametrize(
    ("part", "short", "expected"),
    [
        ("half", True, 1),
        ("100", True, 2),
        (100, False, 2),
        ("4", True, 4),
        (1, False, 1),
        ("1", False, 3),
        ("1", True, "may be the extension of that number, or number 3"),
        ("twice", True, r"2 extensions called twice: 4 \(TWICE\), 5"),
        ("other", True, "Choose from: HALF, 100, 1, 4"),
    ],
)
def test_an_extension_is_picked_by_name_or_number(tmp_path, part, short, expected):
    path = save(tmp_path / "a.fits", *(table(EXTNAME=name) for name in ("HALF", "100", "1", "TWICE", "TWICE")))
    with open_fits(path) as unread:
        hdus, address = list(unread), Address(path, part, short=short)
        if isinstance(expected, int):
            assert pick_hdu(hdus, address).number == expected
        else:
            with pytest.raises(CmilcError, match=expected):
                pick_hdu(hdus, address)


@pytest.mark.parametrize(("repeat", "partial"), [(1, False), (16, False), (1, True)])
def test_a_table_that_fpack_compressed_is_read(tmp_path, repeat, partial):
    require(shutil.which("fpack"), "fpack is not installed (Debian's libcfitsio-bin)")
    more = {"HITS": np.arange(NPIX, dtype=np.int16), "FLAG": SKY[0] > 0, "QQ_COV": SKY[0].astype(float)}
    order = np.random.default_rng(0).permutation(NPIX) if partial else np.arange(NPIX)
    columns = {"PIXEL": np.arange(NPIX, dtype=np.int32)} if partial else {}
    columns = {name: values[order] for name, values in (columns | IQU | more).items()}
    path = save(tmp_path / "a.fits", table(columns, repeat=repeat, FZTILELN=20))
    subprocess.run(["fpack", "-table", path], check=True, capture_output=True)
    assert fits.getheader(f"{path}.fz", 1)["ZTILELEN"] == 20
    assert np.array_equal(read_map(inspect_map(f"{path}.fz", "B"), None), SKY[1:])
