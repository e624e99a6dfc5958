"""Faulty data stop the run with the path, the channel and the cure, and sound data do not."""

import shutil

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from sky_files import FREQS, config_of, galactic_mask, latitude, pixels_of, sky, write, write_dataset
from support import command, run_steps, store_of, summary_of, write_config

from cmilc_hpc.checks.masks import inversion_warnings
from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.records import Record
from cmilc_hpc.results.jobs import Job

MANY = {"freqs": (30, 40, 50, 60, 80, 100, 120, 150, 180, 220, 280, 340), "fwhms": tuple(range(80, 20, -5))}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    return folder, write_dataset(folder)


@pytest.fixture
def dataset(original, tmp_path, monkeypatch):
    """Return the config of a copy of the clean files, which is in the working directory."""
    shutil.copytree(original[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    maps = {name: f"{name}_{{freq:03.0f}}.fits" for name in original[1]["maps"]}
    return {"instrument": "instrument.csv", "maps": maps, "mask": "mask.fits"}


def read(name):
    return hp.read_map(name, field=None, dtype=float)


def screen(config, outdir="out"):
    """Run a config, and return the warnings."""
    store = run_steps(config, outdir)
    with Record(store.output(Job("mask", "mine"))) as record:
        return record.details["warnings"]


def stop(config, outdir="out"):
    with pytest.raises(CmilcError) as caught:
        run_steps(config, outdir)
    return str(caught.value)


def changed(change, **options):
    return lambda path: write(path, change(read(path)), **options)


def replaced(other):
    return lambda path: shutil.copy(other, path)


def cut(value):
    return changed(lambda maps: np.where(latitude() > 50, value, maps))


FAULTS = {
    "missing": ("total", lambda path: path.unlink(), "no such file", "Check the path"),
    "truncated": ("noise", lambda path: path.write_bytes(path.read_bytes()[:20000]), "truncated", "again"),
    "not FITS": ("total", lambda path: path.write_text("<html>" * 999), "not a FITS", ""),
    "an image": ("total", lambda path: fits.writeto(path, np.ones((9, 9)), overwrite=True), "not a HEALPix", "healpy"),
    "no Q and U": ("total", changed(lambda maps: maps[0]), "no polarisation", "field: T"),
    "no unit": ("total", changed(np.copy, column_units=None), "no unit", "unit: uK_CMB"),
    "too large": ("total", lambda path: fits.setval(path, "NSIDE", value=16384, ext=1), "limit of 8192", "Degrade"),
    "all NaN": ("foregrounds", changed(lambda maps: np.nan * maps), "all pixels are NaN", "holds data"),
    "all UNSEEN": ("noise", changed(lambda maps: 0 * maps + hp.UNSEEN), "all pixels are NaN", "holds data"),
    "zero total": ("total", changed(np.zeros_like), "or zero", "holds data"),
    "zero foregrounds": ("foregrounds", changed(np.zeros_like), "is all zero", "holds data"),
    "zero noise": ("noise", changed(np.zeros_like), "is all zero", "holds data"),
    "zero U": ("total", changed(lambda maps: maps * [[1], [1], [0]]), "all zero in U", "holds data"),
    "constant": ("total", changed(np.ones_like), "is constant", "holds data"),
    "Q twice": ("total", changed(lambda maps: maps[[0, 1, 1]]), "same data in Q and U", "again"),
    "a large hole": ("total", cut(hp.UNSEEN), "too large to fill", "`footprint`"),
    "a large hole of zeros": ("total", cut(0), "too large to fill", "`footprint`"),
    "another channel": ("total", replaced("total_150.fits"), "given twice", "its own map"),
    "another component": ("foregrounds", replaced("total_100.fits"), "given twice", "its own map"),
    "a copy in K": (
        "total",
        changed(lambda _: read("total_150.fits") / 1e6, column_units="K_CMB"),
        "given twice",
        "its own map",
    ),
    "a mix of others": (
        "total",
        changed(lambda _: 0.3 * read("total_060.fits") + 0.7 * read("total_150.fits")),
        "singular",
        "Remove any channel",
    ),
    "mK called uK": ("total", changed(lambda maps: maps / 1e3), "0.001 times", "check_levels: false"),
    "uK called K": ("noise", changed(np.copy, column_units="K_CMB"), "1e+06 times", "check_levels: false"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_one_faulty_file(fault, dataset, tmp_path):
    component, spoil, cause, cure = FAULTS[fault]
    spoil(tmp_path / f"{component}_100.fits")
    message = stop(config_of(dataset))
    assert len(message.splitlines()) == 1
    for part in (f"{component}_100.fits", "channel 100", cause, cure):
        assert part in message


def test_a_header_that_contradicts_the_config(dataset):
    for key, value in {"unit": "K_CMB", "ordering": "NESTED", "frame": "C"}.items():
        assert f"contradicts `{key}: {value}`" in stop(config_of(dataset | {key: value}))


def test_a_short_beam_table(dataset, tmp_path):
    np.savetxt("beam.txt", hp.gauss_beam(0.01, 40))
    (tmp_path / "instrument.csv").write_text("freq_ghz,fwhm_arcmin,beam\n30,70,\n100,,beam.txt\n")
    assert "channel 100: beam.txt: the beam table ends at l = 40" in stop(config_of(dataset, methods="NILC"))


def test_a_frame_that_cannot_be_guessed(dataset):
    write("total_030.fits", read("total_030.fits"), coord="C")
    write("mask.fits", galactic_mask(), coord=None)
    assert "mask.fits has no COORDSYS, and the other files are in several frames" in stop(config_of(dataset))


def test_guesses_are_noted(dataset):
    write("total_030.fits", read("total_030.fits"), coord=None, column_units="mK", extra_header=[("POLCCONV", "IAU")])
    frame, unit, convention = store_of(config_of(dataset), "out").plan.notes
    assert "total_030.fits has no COORDSYS, so frame G is assumed" in frame
    assert "total_030.fits is in plain mK, which is taken as thermodynamic" in unit
    assert "and 16 more are read as COSMO" in convention


@pytest.mark.parametrize(
    ("component", "text"), [("total", "no CMB map has"), ("foregrounds", "times that of the total")]
)
def test_a_unit_that_is_wrong_in_every_channel(component, text, dataset):
    for freq in FREQS:
        changed(lambda maps: maps / 1e6)(f"{component}_{freq:03}.fits")
    assert text in stop(config_of(dataset))
    assert text not in " ".join(screen(config_of(dataset | {"check_levels": False})))


def test_swapped_foregrounds_and_noise(dataset):
    maps = dataset["maps"]
    maps["foregrounds"], maps["noise"] = maps["noise"], maps["foregrounds"]
    assert "Swap `foregrounds` and `noise`" in stop(config_of(dataset))


def test_splits_may_be_equal_only_where_rounding_hides_their_noise(dataset):
    rng = np.random.default_rng(0)
    for freq in FREQS:
        total = read(f"total_{freq:03}.fits")
        for half in "ab":
            write(f"{half}_{freq}.fits", total + rng.normal(0, 0.05, total.shape))
    dataset["maps"] = {"total": dataset["maps"]["total"], "splits": ["a_{freq}.fits", "b_{freq}.fits"]}
    shutil.copy("a_340.fits", "b_340.fits")
    assert "b_340.fits (channel 340, split_2) hold the same data" in stop(config_of(dataset))
    changed(lambda maps: 1e6 * maps)("total_340.fits")
    shutil.copy("total_340.fits", "a_340.fits")
    shutil.copy("total_340.fits", "b_340.fits")
    assert "same data" not in " ".join(screen(config_of(dataset | {"check_levels": False})))


def test_a_mask_that_is_not_one(dataset):
    assert "total_100.fits: the values run from -" in stop(config_of(dataset | {"mask": "total_100.fits"}))


def quiet_sky(folder, depth, dtype):
    components = {"total": sky(**MANY, depths=(depth,) * 12)["total"]}

    def writer(path, alm, freq):
        write(path, pixels_of(alm), dtype=dtype)

    return write_dataset(folder, writer, components=components, **MANY)


def test_a_noise_free_sky_is_singular_whatever_its_beams(tmp_path):
    assert "singular to working precision" in stop(config_of(quiet_sky(tmp_path, 0, np.float32)), tmp_path / "out")


@pytest.mark.parametrize(("depth", "dtype"), [(3e-3, np.float32), (1e-6, np.float64)])
def test_very_low_noise_is_fine(depth, dtype, tmp_path):
    assert screen(config_of(quiet_sky(tmp_path, depth, dtype)), tmp_path / "out") == []


def test_a_mix_of_channels_at_another_beam_is_singular(tmp_path):
    total, ell = sky()["total"].copy(), hp.Alm.getlm(64)[0]
    beam = {fwhm: hp.gauss_beam(np.radians(fwhm / 60), 64, pol=True)[ell, 2] for fwhm in (60, 50, 40)}
    total[2] = beam[50] * (total[1] / beam[60] + total[3] / beam[40]) / 2
    message = stop(config_of(write_dataset(tmp_path, components={"total": total})), tmp_path / "out")
    assert [freq for freq in FREQS if f"channel {freq}," in message] == [60, 100, 150]


@pytest.mark.slow
@pytest.mark.parametrize("field", ["E", "B"])
def test_a_pure_sky_is_fine(field, tmp_path):
    pure = {name: alm * [[1], [field == "E"], [field == "B"]] for name, alm in sky().items()}
    pure["total"] += sky()["noise"] - pure["noise"]
    pure["noise"] = sky()["noise"]
    assert screen(config_of(write_dataset(tmp_path, components=pure)), tmp_path / "out") == []


def test_no_foregrounds_at_all_are_fine_but_noted(tmp_path):
    components = sky() | {"total": sky()["total"] - sky()["foregrounds"], "foregrounds": 0 * sky()["noise"]}
    config = config_of(write_dataset(tmp_path, components=components))
    assert ["every `foregrounds` map is zero" in warning for warning in screen(config, tmp_path / "out")] == [True]
    assert [row["r"] for row in summary_of(config, tmp_path / "out")] == [0, 0]


def test_masked_foregrounds_are_noted(dataset):
    cut(0)("foregrounds_100.fits")
    assert "foregrounds_100.fits (channel 100, foregrounds) is zero on 1" in screen(config_of(dataset))[0]


def test_channels_at_one_frequency_may_share_their_foregrounds(dataset, tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.05, (3, 12 * 32**2))
    write("noise_twin.fits", noise)
    write("total_twin.fits", read("total_100.fits") - read("noise_100.fits") + noise)
    (tmp_path / "instrument.csv").write_text(
        "name,freq_ghz,fwhm_arcmin\n030,30,70\n100,100,50\ntwin,100,50\n340,340,30"
    )
    assert "use {name} for channels that share a frequency" in stop(config_of(dataset, methods="NILC"))
    dataset["maps"] |= {"total": "total_{name}.fits", "noise": "noise_{name}.fits"}
    assert screen(config_of(dataset, methods="cMILC03")) == []
    assert "only 3 channels of distinct frequency" in stop(config_of(dataset, methods="cMILC06"))


def test_an_inverted_mask_is_noted(dataset):
    store = run_steps(config_of(dataset), "out")
    with Record(store.output(Job("screen", "mine"))) as record:
        level, planned = record["level"], store.plan.datasets["mine"]
    assert "mask.fits keeps the sky where the foregrounds are bright" in next(
        inversion_warnings(planned.masks[0].file.path, 1 - galactic_mask(), level, None)
    )
    for sound in (galactic_mask(), np.ones(12 * 32**2), galactic_mask() * (latitude() > 0)):
        assert list(inversion_warnings("mask", sound, level, None)) == []


@pytest.mark.slow
def test_the_commands_report_every_problem_on_the_terminal(dataset, tmp_path):
    (tmp_path / "total_030.fits").unlink()
    changed(np.copy, column_units=None)("noise_340.fits")
    write_config(tmp_path, config_of(dataset | {"mask": "absent.fits"}, methods=["NILC", "cMILC6"]))
    for words in (["check", "config.yaml"], ["run", "config.yaml", "--quiet"]):
        done = command("cmilc", *words, cwd=tmp_path)
        assert done.returncode != 0 and "Traceback" not in done.stdout
        for part in (
            "channel 30, total: total_030.fits",
            "channel 340, noise: noise_340.fits",
            "absent.fits",
            "'cMILC06'",
        ):
            assert part in done.stdout


@pytest.mark.slow
def test_a_fault_in_the_values_reaches_the_terminal(dataset, tmp_path):
    (tmp_path / "instrument.csv").write_text("freq_ghz,fwhm_arcmin\n100,50\n150,40\n")
    shutil.copy("total_100.fits", "total_150.fits")
    write_config(tmp_path, config_of(dataset, methods="NILC"))
    done = command("cmilc", "run", "config.yaml", "results/summary.csv", "--quiet", cwd=tmp_path)
    assert done.returncode != 0 and "Traceback" not in done.stdout
    assert "total_150.fits (channel 150, total) hold the same data" in done.stdout
