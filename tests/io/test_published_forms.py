"""Files as archives and simulators publish them give the r of the plain ones, or stop with the choices."""

import os
import tracemalloc

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from healpix_files import IQU, SKY, save, table
from sky_files import COMPONENTS, FREQS, NSIDE, config_of, galactic_mask, pixels_of, sky, write, write_dataset
from support import largest_shift, store_of, summary_of

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.map_headers import inspect_map
from cmilc_hpc.io.maps import read_map
from cmilc_hpc.workflow.steps.user_files import channel_inputs

BARE = {"unit": "uK_CMB", "ordering": "RING", "frame": "G"}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    dataset = write_dataset(folder)
    return dataset, summary_of(config_of(dataset), folder / "out")


@pytest.fixture(scope="module")
def cubes():
    """Each component as (channel, Stokes, pixel)."""
    return {name: np.array([pixels_of(alm) for alm in sky()[name]], np.float32) for name in COMPONENTS}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sky_table(maps, names=tuple(IQU), **cards):
    return table(dict(zip(names, maps, strict=True)), NSIDE=NSIDE, COORDSYS="G", **cards)


def extensions(name, cube):
    save(f"{name}.fits", *(sky_table(maps, EXTNAME=f"{freq:03}") for freq, maps in zip(FREQS, cube, strict=True)))
    return name + ".fits[{freq:03.0f}]"


def numbered_extensions(name, cube):
    save(f"{name}.fits", *map(sky_table, cube))
    return [{"file": f"{name}.fits", "hdu": number + 1} for number in range(len(cube))]


def columns_of_one_table(name, cube):
    names = [f"{stokes}_{freq}" for freq in FREQS for stokes in "IQU"]
    save(f"{name}.fits", sky_table(cube.reshape(len(names), -1), names))
    return {"file": f"{name}.fits", "columns": ["Q_{freq}", "U_{freq}"]}


def stokes_apart(name, cube):
    for freq, maps in zip(FREQS, cube, strict=True):
        write(f"{name}_{freq}_Q.fits", maps[1])
        write(f"{name}_{freq}_U.fits", -1e-3 * maps[2], column_units="mK_CMB", extra_header=[("POLCCONV", "IAU")])
    return name + "_{freq}_{stokes}.fits"


def npy_of_each_channel(name, cube):
    for freq, maps in zip(FREQS, cube, strict=True):
        np.save(f"{name}_{freq}.npy", {30: maps, 60: maps[1:], 100: maps.T, 150: maps[None]}.get(freq, maps))
    return name + "_{freq}.npy"


def npy_cube(name, cube):
    np.save(f"{name}.npy", cube)
    return f"{name}.npy"


def npy_cube_with_stokes_first(name, cube):
    return npy_cube(name, cube[:, 1:].swapaxes(0, 1))


def npy_cubes_of_each_stokes(name, cube):
    for row, stokes in enumerate("IQU"):
        np.save(f"{name}_{stokes}.npy", cube[:, row])
    return name + "_{stokes}.npy"


def npz_keys(name, cube):
    np.savez_compressed(f"{name}.npz", **{f"f{freq}": maps for freq, maps in zip(FREQS, cube, strict=True)})
    return {"file": f"{name}.npz", "key": "f{freq}"}


def hdf5_cube_in_its_own_ordering(name, cube):
    with h5py.File(f"{name}.h5", "w") as file:
        file["freqs"] = FREQS
        file["sims/maps"] = np.array([0 * cube, 1e-6 * cube[..., hp.nest2ring(NSIDE, np.arange(cube.shape[-1]))]])
        file["sims/maps"].attrs.update(units="K_CMB", nest=True, coord="G")
    return {"file": f"{name}.h5", "key": "sims/maps", "index": 1}


def image_cube(name, cube):
    fits.writeto(f"{name}.fits", cube, checksum=True)
    return f"{name}.fits"


def tiled_images(name, cube):
    for freq, maps in zip(FREQS, cube, strict=True):
        fits.CompImageHDU(maps, compression_type="GZIP_2", quantize_level=0).writeto(f"{name}_{freq}.fits.fz")
    return name + "_{freq}.fits.fz"


def two_surveys(name, cube):
    np.save(f"{name}_low.npy", cube[:2])
    low = {"file": f"{name}_low.npy", "channels": [30, 60]}
    return [extensions(name, cube), low]


LABELLED = (extensions, numbered_extensions, columns_of_one_table, stokes_apart, hdf5_cube_in_its_own_ordering)
UNLABELLED = (
    *(npy_of_each_channel, npy_cube, npy_cube_with_stokes_first, npy_cubes_of_each_stokes),
    *(npz_keys, image_cube, tiled_images, two_surveys),
)


@pytest.mark.slow
@pytest.mark.parametrize("form", LABELLED + UNLABELLED)
def test_each_form_gives_the_same_r(form, plain, cubes):
    dataset = plain[0] | {"maps": {name: form(name, cube) for name, cube in cubes.items()}}
    config = config_of(dataset | (BARE if form in UNLABELLED else {}))
    assert not store_of(config, "out").plan.notes
    print(shift := largest_shift(summary_of(config, "out"), plain[1]))
    assert shift < 1e-4


def planned(dataset, **settings):
    return store_of(config_of(dataset, **settings), "out").plan


def test_temperature_comes_from_the_same_forms(plain, cubes):
    for form in (extensions, npy_cube, npy_cubes_of_each_stokes):
        (dataset,) = planned(
            plain[0] | BARE | {"maps": {"total": form("t", cubes["total"])}}, field="T"
        ).datasets.values()
        assert np.array_equal(channel_inputs(dataset, "150").read("total"), cubes["total"][3, :1])


def test_a_channel_with_no_polarisation_is_left_out_on_request(plain, cubes):
    dataset = plain[0] | {"instrument": "more.csv", "maps": {}}
    with open(plain[0]["instrument"]) as rows, open("more.csv", "w") as more:  # noqa: PTH123
        more.write(rows.read().replace("100,", "857,5\n100,"))
    for name in cubes:
        dataset["maps"][name] = [plain[0]["maps"][name], {"file": "857.fits", "channels": 857}]
    write("857.fits", cubes["total"][0, :2], column_names=["I_STOKES", "HITS"], column_units="MJy/sr")
    with pytest.raises(CmilcError, match=r"channel 857, total: 857.fits: no polarisation.*`leave_out: \['857'\]`"):
        planned(dataset)
    assert largest_shift(summary_of(config_of(dataset | {"leave_out": 857}), "out"), plain[1]) == 0
    for cube in (cubes["total"], np.insert(cubes["total"], 2, 0, axis=0)):
        cut = planned(dataset | BARE | {"leave_out": 857, "maps": {"total": npy_cube("cube", cube)}}).datasets["mine"]
        assert np.array_equal(channel_inputs(cut, "150").read("total"), cubes["total"][3, 1:])


def several_images():
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(SKY, name="HALF1"), fits.ImageHDU(SKY, name="HALF2")]).writeto(
        "a.fits"
    )
    return "a.fits"


def saved(shape, dtype=float):
    np.save("a.npy", np.ones(shape, dtype))
    return "a.npy"


@pytest.mark.parametrize(
    ("entry", "keys", "message"),
    [
        (
            lambda: extensions("a", [np.ones((3, 12 * NSIDE**2))] * 6)[:6],
            BARE,
            r"\[\{name\}\].*extensions 030, 060, 100",
        ),
        (several_images, BARE, r"2 images: HALF1, HALF2. Choose one, as in 'a.fits\[HALF1\]'"),
        (lambda: saved((5, 3, 768)), BARE, r"shape \(5, 3, 768\).*with 6 channels"),
        (lambda: saved((2, 6, 3, 768)), BARE, r"shape \(2, 6, 3, 768\).*`index`"),
        (lambda: saved((6, 4, 768)), BARE, r"unclear what the 4 rows.*`columns`"),
        (lambda: saved((6, 768)), BARE, r"no polarisation.*\{stokes\}"),
        (lambda: saved((6, 3, 700)), BARE, r"not a HEALPix map.*shape \(6, 3, 700\)"),
        (lambda: saved((6, 3, 768), complex), BARE, "Give an array of real numbers"),
        (lambda: saved((6, 3, 768)), {"unit": "uK"}, "Set the dataset's `ordering` to RING or NESTED"),
        (lambda: saved((6, 3, 768)), {"ordering": "RING"}, "gives no unit. Set the dataset's `unit`"),
        (lambda: {"file": saved((6, 3, 768)), "index": 6}, BARE, r"`index` is \[6\]"),
        (lambda: {"file": saved((6, 3, 768)), "key": "maps"}, BARE, "holds one array, with no name"),
        (lambda: {"file": "a.fits[1]", "hdu": 2}, BARE, "names a second part"),
        (lambda: {"file": "a.fits", "hdu": 1, "key": 2}, BARE, "`hdu` and `key` are both given"),
        (lambda: [{"file": "a_{freq}.fits", "channels": [30]}], BARE, "no entry is for the channels 60, 100"),
        (lambda: [{"file": "a_{freq}.fits", "channels": [31]}], BARE, "there is no channel '31'"),
    ],
)
def test_whatever_is_unclear_stops_once_with_the_choices(entry, keys, message, plain):
    with pytest.raises(CmilcError, match=message) as caught:
        planned(plain[0] | keys | {"maps": {"total": entry()}})
    assert len(str(caught.value).splitlines()) == 1


def test_a_square_cube_is_read_as_the_interface_says_with_a_note():
    np.save("a.npy", cube := np.arange(9 * 768.0).reshape(3, 3, 768))
    file = inspect_map("a.npy", "B", unit="uK", ordering="RING", cube={3: 2})
    assert np.array_equal(read_map(file, None), cube[2, 1:])
    assert "two axes could be the channels'" in file.notes[0]


def test_a_cube_in_another_order_than_its_frequencies_is_refused(plain, cubes):
    np.savez("a.npz", maps=cubes["total"][::-1], freqs=FREQS[::-1])
    with pytest.raises(CmilcError, match=r"a.npz\[maps\] is of 340 GHz, but is listed for channel 30"):
        planned(plain[0] | BARE | {"maps": {"total": "a.npz[maps]"}})


def test_lossy_compression_is_noted():
    fits.CompImageHDU(SKY).writeto("a.fits")
    assert "compression rounded" in inspect_map("a.fits", "B", unit="uK", ordering="RING").notes[0]


def test_a_second_table_of_maps_is_named_in_a_note():
    save("a.fits", table(EXTNAME="FULL"), table({"QQ_COV": SKY[0]}, EXTNAME="COV"), table(EXTNAME="HALF"))
    assert "of the extensions FULL, HALF, the first is used" in inspect_map("a.fits", "B").notes[0]
    assert not inspect_map("a.fits[full]", "B").notes
    save("a.fits", table(EXTNAME="FULL"), table({"QQ_COV": SKY[0]}, EXTNAME="COV"))
    assert not inspect_map("a.fits", "B").notes


def test_q_and_u_must_be_of_one_map():
    write("Q.fits", SKY[1])
    write("U.fits", SKY[2], coord="C")
    with pytest.raises(CmilcError, match="Q.fits .* and U.fits .* differ in pixels, frame or convention"):
        inspect_map([Address("Q.fits"), Address("U.fits")], "B")


def test_a_change_to_either_file_or_to_the_part_makes_the_result_stale(plain, cubes):
    def stamp(entry):
        store = store_of(config_of(plain[0] | BARE | {"maps": {"total": entry}}), "out")
        return store.stamp(store.jobs[-2])

    np.savez("a.npz", one=np.array([cubes["total"]] * 2), two=np.array([cubes["total"]] * 2))
    stamps = [stamp({"file": "a.npz", "key": key, "index": index}) for key in ("one", "two") for index in (0, 1)]
    stamps.append(stamp(pattern := npy_cubes_of_each_stokes("b", cubes["total"])))
    os.utime("b_U.npy", (0, 0))
    assert len({*stamps, stamp(pattern)}) == 6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.npy", "last.npy", "a.npz", "a.h5", "a.fits"])
def test_a_large_cube_is_read_a_channel_at_a_time(name, monkeypatch):
    monkeypatch.setattr("cmilc_hpc.io.arrays.BLOCK_VALUES", 1 << 14)
    monkeypatch.setattr("cmilc_hpc.io.hdus.SUMMED_BYTES", 1 << 16)
    monkeypatch.setattr("zipfile.ZipExtFile.MAX_SEEK_READ", 1 << 16)
    cube = np.random.default_rng(0).random((200, 3, 12 * 32**2), np.float32)
    np.save("a.npy", cube), np.save("last.npy", cube.T.copy()), np.savez("a.npz", cube)
    fits.writeto("a.fits", cube, checksum=True)
    with h5py.File("a.h5", "w") as file:
        file["maps"] = cube
    tracemalloc.start()
    values = read_map(inspect_map(name, "B", unit="uK", ordering="RING", cube={200: 170}), None, np.float32)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(values, cube[170, 1:])
    assert peak < cube.nbytes / 20


@pytest.mark.parametrize(
    ("names", "field", "expected", "noted"),
    [
        (["TMASK", "PMASK"], "B", "PMASK", False),
        (["I_STOKES", "PMASK", "TMASK"], "T", "TMASK", False),
        (["MASK_INT", "MASK_POL"], "E", "MASK_POL", False),
        (["TEMPERATURE", "POLARISATION"], "B", "POLARISATION", False),
        (["GAL020", "GAL040", "GAL060"], "B", "GAL020", True),
        (["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"], "B", "TEMPERATURE", True),
        (["TMASK"], "B", "TMASK", False),
    ],
)
def test_a_masks_column_goes_by_the_field_or_is_noted(names, field, expected, noted):
    file = inspect_map(save("a.fits", table(dict.fromkeys(names, SKY[0]))), "mask", masked=field)
    assert file.column_names == (expected,)
    assert [", ".join(names) in note for note in file.notes] == [True] * noted


def test_masks_are_chosen_multiplied_and_read_from_arrays(plain):
    root = np.sqrt(galactic_mask())
    write("many.fits", [1 - root, root], column_names=["GAL020", "GAL060"], column_units=None)
    np.save("nested.npy", hp.reorder(root, r2n=True))
    masks = [{"file": "many.fits", "column": "GAL060"}, {"file": "nested.npy", "ordering": "NESTED", "frame": "G"}]
    assert largest_shift(summary_of(config_of(plain[0] | {"mask": masks}), "out"), plain[1]) < 1e-4
    assert (
        "many.fits: of the columns GAL020, GAL060, GAL020 is used" in planned(plain[0] | {"mask": "many.fits"}).notes[0]
    )
    with pytest.raises(CmilcError, match="healpy counts them from 0 and FITS from 1, so give a name: GAL020, GAL060"):
        planned(plain[0] | {"mask": {"file": "many.fits", "column": 1}})


def test_plancks_own_files_are_read_as_healpy_reads_them(shared):
    masks = str(shared / "data/planck/HFI_Mask_GalPlane-apo0_0064_R2.00.fits")
    assert "COLUMN_1, COLUMN_2" in inspect_map(masks, "mask").notes[0]
    for number in range(8):
        file = inspect_map(Address(masks, columns=(f"COLUMN_{number + 1}",)), "mask")
        assert np.array_equal(read_map(file, None)[0], hp.read_map(masks, number))
    for name, field in (("map_nilc_nside_128", "T"), ("com_mask_cutoff_0.9_nside_128", "mask")):
        path = shared / f"data/planck/{name}.fits"
        assert np.array_equal(read_map(inspect_map(path, field, unit="uK"), None)[0], hp.read_map(path))
