"""CAR maps, with pixell as the judge."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pixell import curvedsky, enmap
from sky_files import LMAX, config_of, pixels_of, plain, sky, write, write_dataset
from support import largest_shift, planned_jobs, summary_of

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.map_headers import inspect_map
from cmilc_hpc.io.maps import read_map, write_map
from cmilc_hpc.sphere.car import Car

STEP = np.radians(1.5)
ALM = sky()["total"][2]
TO_EQUATORIAL = hp.Rotator(coord=["G", "C"])


def whole(variant="fejer1", step=STEP):
    return enmap.fullsky_geometry(res=step, variant=variant)


def patch(south, north, west, east):
    return enmap.subgeo(*whole(), box=np.radians([[south, east], [north, west]]))


def on(geometry, alm):
    return curvedsky.alm2map(np.array(alm), enmap.zeros((len(alm), *geometry[0]), geometry[1]), spin=[0, 2])


def put(path, image, galactic=False, **cards):
    axes = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR"} if galactic else {}
    enmap.write_fits(str(path), image, extra={"BUNIT": "uK_CMB", **axes, **cards})
    return str(path)


def opened(path, field="B", **keys):
    file = inspect_map(path, field, **keys)
    return file, read_map(file, None)


GEOMETRIES = {
    "fejer": whole(),
    "poles": whole("cc"),
    "mirrored": enmap.zeros(*whole())[::-1, ::-1].geometry,
    "patch": patch(-60, 10, -50, 70),
    "across the seam": patch(-20, 40, 150, 230),
    "no whole rings": enmap.geometry(np.radians([[-40, 50], [10, -20]]), res=np.radians(1.3)),
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_pixels_and_transforms_are_pixells(name, tmp_path):
    geometry = GEOMETRIES[name]
    positions = enmap.posmap(*geometry)
    image = enmap.enmap(curvedsky.alm2map_pos(ALM, positions, spin=[0, 2], epsilon=1e-11), geometry[1])
    file, values = opened(put(tmp_path / "a.fits", image))
    pixels, numbers = file.pixels, np.arange(file.pixels.size)
    expected = hp.ang2vec(np.clip(np.pi / 2 - positions[0].ravel(), 0, np.pi), positions[1].ravel())
    assert np.abs(pixels.directions(numbers) - expected).max() < 1e-9
    off_pole = np.abs(expected[:, 2]) < 1 - 1e-9
    assert np.array_equal(pixels.pixels_at(expected)[off_pole], numbers[off_pole])
    assert np.abs(pixels.synthesise(ALM[1:]) - values).max() < 1e-6 * values.std()
    analysed = pixels.analyse(values, LMAX, iterations=3)
    if pixels.is_whole:
        assert np.abs(analysed - ALM[1:]).max() < 1e-7 * np.abs(ALM[1:]).max()
    else:
        areas = enmap.pixsizemap(*geometry).ravel()
        assert np.vdot(analysed * np.where(hp.Alm.getlm(LMAX)[1], 2, 1), ALM[1:]).real == pytest.approx(
            np.sum(areas * values**2), rel=1e-3
        )
    write_map(tmp_path / "b.fits", values, names=["Q", "U"], unit="uK_CMB", frame="C", pixels=pixels)
    again = enmap.read_map(str(tmp_path / "b.fits"))
    assert np.allclose(again, image[1:], rtol=1e-6) and np.allclose(again.posmap(), positions, rtol=0, atol=1e-10)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(3, 20), st.integers(3, 30), st.floats(-10, 10), st.floats(-360, 360), st.sampled_from([-3, 2.9, 3]))
def test_a_direction_is_in_its_nearest_pixel_or_beyond_the_patch(rows, columns, row, longitude, step):
    pixels = Car((rows, columns), (row, 1.0), (2.0, step), longitude)
    numbers = np.arange(pixels.size)
    centres = pixels.directions(numbers)
    assert np.array_equal(pixels.pixels_at(centres), numbers)
    assert np.all(pixels.pixels_at(centres * [-1, -1, 1]) == -1)
    near = pixels.neighbours(numbers)
    assert np.sum(near >= 0) == 8 * rows * columns - 6 * (rows + columns) + 4


STOKES = {"CTYPE3": "STOKES", "CRPIX3": 1.0, "CRVAL3": 1.0, "CDELT3": 1.0}


@pytest.mark.filterwarnings("ignore:FITS file has stokes axis")
@pytest.mark.parametrize(
    "cards", [{}, STOKES, STOKES | {"POLCCONV": "IAU"}, STOKES | {"POLCCONV": "COSMO"}, STOKES | {"CRVAL3": 2.0}]
)
def test_the_sign_of_u_is_pixells(cards, tmp_path):
    image = on(GEOMETRIES["patch"], ALM)[int(cards.get("CRVAL3", 1)) - 1 :]
    file, values = opened(path := put(tmp_path / "a.fits", image, **cards))
    assert np.array_equal(values, enmap.read_map(path)[-2:].reshape(2, -1))
    assert bool(file.notes) == (bool(cards) and "POLCCONV" not in cards)


def test_pixells_hdf5_is_read(tmp_path):
    enmap.write_hdf(str(tmp_path / "a.hdf"), image := on(GEOMETRIES["patch"], ALM))
    file, values = opened(tmp_path / "a.hdf", unit="uK")
    assert file.pixels == opened(put(tmp_path / "a.fits", image))[0].pixels
    assert np.array_equal(values, image[1:].reshape(2, -1))


def test_the_real_files_are_read_as_pixell_reads_them(shared):
    folder = shared / "data/car"
    lensed, apart, mask = (
        str(folder / f"{name}.fits") for name in ("MM_lensed_071123", "mps_car_small", "msk_car_small")
    )
    images = {lensed: enmap.read_map(lensed), apart: enmap.enmap([enmap.read_fits(apart, hdu) for hdu in range(3)])}
    for path, image in images.items():
        assert np.array_equal(opened(path, "T", unit="uK")[1].ravel(), image[0].ravel())
        file, values = opened(path, unit="uK")
        assert np.array_equal(values, image[1:].reshape(2, -1)) and file.frame == "C"
        expected = curvedsky.map2alm(image, lmax=80, spin=[0, 2], method="cyl", niter=0)[1:]
        assert np.abs(file.pixels.analyse(values, 80) - expected).max() < 1e-6 * np.abs(expected).max()
    assert np.array_equal(opened(mask, "mask")[1].ravel(), enmap.read_map(mask).ravel())


def test_the_pixel_window_is_pixells(tmp_path):
    image = on(whole(), ALM)
    file, values = opened(put(tmp_path / "a.fits", enmap.apply_window(image)))
    away_from_the_poles = np.abs(file.pixels.directions(np.arange(file.pixels.size))[:, 2]) < 0.9

    def error():
        return (values - image[1:].reshape(2, -1))[:, away_from_the_poles].std()

    before = error()
    file.pixels.remove_window(values)
    assert error() < 0.01 * before


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, "axes are RA---TAN and DEC--TAN.*Reproject"),
        ({"CRVAL2": -30.0}, "oblique"),
        ({"CDELT2": 4.0}, "past a pole"),
        ({"COORDSYS": "G"}, "COORDSYS = 'G' and CTYPE1 = 'RA---CAR'.*`frame`"),
    ],
)
def test_a_grid_that_cannot_be_transformed_is_refused(cards, message, tmp_path):
    with pytest.raises(CmilcError, match=message):
        opened(put(tmp_path / "a.fits", on(whole(), ALM), **cards))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    return summary_of(config_of(write_dataset(folder)), folder / "out"), folder


def equatorial(alm):
    return [TO_EQUATORIAL.rotate_alm(field) for field in alm]


def galactic_car(path, alm, freq):
    put(path, on(GEOMETRIES["mirrored" if freq > 100 else "poles"], alm), galactic=True)


def mixed(path, alm, freq):
    put(path, on(whole(), equatorial(alm))) if freq in (100, 150) else plain(path, alm, freq)


@pytest.mark.parametrize("writer", [galactic_car, mixed])
def test_the_whole_sky_gives_the_healpix_r_and_a_map_on_its_own_grid(writer, clean, tmp_path):
    dataset = write_dataset(tmp_path, writer)
    latitude = enmap.posmap(*whole())[0]
    mask = np.sin(np.pi / 2 * np.clip(np.degrees(np.abs(latitude)) / 20 - 1, 0, 1)) ** 2
    put(tmp_path / "mask.fits", mask, galactic=True)
    print(shift := largest_shift(summary_of(config_of(dataset), tmp_path / "out"), clean[0]))
    assert shift < 0.01
    cleaned = enmap.read_map(str(tmp_path / "out/mine/0000/maps/NILC.fits"))
    assert cleaned.shape == enmap.read_map(str(tmp_path / "total_150.fits")).shape[1:]
    alm = hp.map2alm(hp.read_map(clean[1] / "out/mine/0000/maps/NILC.fits"), LMAX, iter=10)
    expected = curvedsky.alm2map(np.array(equatorial([alm])[0] if writer is mixed else alm), 0 * cleaned.astype(float))
    assert np.abs(cleaned - expected).max() < 0.01 * expected.std()


BOX = (21, 72, -84, 84)


def box_mask(longitude, latitude):
    south, north, west, east = BOX
    longitude = (longitude + 180) % 360 - 180
    depths = np.array([latitude - south, north - latitude, (longitude - west) / 2, (east - longitude) / 2])
    return np.prod(np.sin(np.pi / 2 * np.clip((depths - 4) / 12, 0, 1)) ** 2, axis=0), depths.min(axis=0) > 0


@pytest.mark.slow
def test_a_patch_gives_the_r_of_healpix_maps_on_that_footprint(tmp_path):
    mask, inside = box_mask(*hp.pix2ang(64, np.arange(12 * 64**2), lonlat=True))
    write(tmp_path / "box.fits", mask, column_units=None)
    write(tmp_path / "hits.fits", 1.0 * inside, column_units=None)
    sphere = whole(step=STEP / 2)
    geometry = enmap.subgeo(*sphere, box=np.radians([[BOX[0], BOX[3]], [BOX[1], BOX[2]]]))
    hits = enmap.enmap(1.0 * box_mask(*np.degrees(enmap.posmap(*sphere)[::-1]))[1], sphere[1])

    def healpix(path, alm, freq):
        write(path, pixels_of(alm, 64))

    def car(path, alm, freq):
        put(path, on(geometry, alm), galactic=True)

    def zero_outside(path, alm, freq):
        put(path, hits * on(sphere, alm), galactic=True)

    def both(path, alm, freq):
        (car if freq in (100, 150, 220) else healpix)(path, alm, freq)

    def some_zero_outside(path, alm, freq):
        (zero_outside if freq in (100, 150, 220) else healpix)(path, alm, freq)

    footprints = {healpix: str(tmp_path / "hits.fits"), zero_outside: put(tmp_path / "car.fits", hits, galactic=True)}
    footprints[some_zero_outside] = footprints[zero_outside]
    results = {}
    for writer in (healpix, car, some_zero_outside, both):
        folder = tmp_path / writer.__name__
        dataset = write_dataset(folder, writer, mask=str(tmp_path / "box.fits"), footprint=footprints.get(writer))
        results[writer] = summary_of(config := config_of(dataset, spectra={"lmin": 18}), folder / "out")
        assert "UNSEEN" not in (folder / "out/summary.json").read_text()
    print(shifts := [largest_shift(rows, results[healpix]) for rows in results.values()])
    assert max(shifts) < 0.05
    assert enmap.read_map(str(folder / "out/mine/0000/maps/NILC.fits")).shape == geometry[0]
    assert not planned_jobs(config, folder / "out")
