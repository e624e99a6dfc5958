"""Suites of numbered files, and weights that one dataset takes from another."""

import builtins
import io
import re
from pathlib import Path
from unittest import mock

import healpy as hp
import numpy as np
import pytest
from sky_files import DEPTHS, FREQS, FWHMS, LMAX, config_of, gaussian, pixels_of, sky, write, write_dataset
from support import command, largest_shift, planned_jobs, run_steps, store_of, summary_of, write_config

import cmilc_hpc
from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.records import Record
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.workflow.describe import progress
from cmilc_hpc.workflow.steps import ensemble

pytestmark = pytest.mark.slow  # The tests share runs of the workflow.

NUMBERS = range(7, 11)
MAPS = {
    "cmb": "cmb_{freq:03.0f}_{realisation:04d}.fits",
    "foregrounds": "foregrounds_{freq:03.0f}.fits",
    "noise": "noise_{freq:03.0f}_{realisation}.fits",
}
NOISE_SPLITS = [f"half{half}_{{freq:03.0f}}_{{realisation}}.fits" for half in (0, 1)]


def parts_of(number):
    """Return a realisation's components, as (channel, Stokes, pixel)."""
    rng, ell = np.random.default_rng(number), hp.Alm.getlm(LMAX)[0]
    cmb = gaussian(rng, [theory(pair, LMAX)[0] for pair in ("TT", "EE", "BB")])
    found = {"cmb": [cmb * hp.gauss_beam(np.radians(fwhm / 60), LMAX, pol=True).T[:3, ell] for fwhm in FWHMS]}
    found |= {f"half{n}": [gaussian(rng, 2 * np.radians(depth / 60) ** 2) for depth in DEPTHS] for n in (0, 1)}
    found = {name: np.array([pixels_of(one) for one in alm]) for name, alm in found.items()}
    return found | {"noise": (found["half0"] + found["half1"]) / 2}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("suite")
    write_dataset(folder)
    foregrounds = np.array([pixels_of(alm) for alm in sky()["foregrounds"]])
    for number in NUMBERS:
        parts = parts_of(number)
        parts["total"] = parts["cmb"] + foregrounds + parts["noise"]
        parts |= {f"split{n}": parts["cmb"] + foregrounds + parts[f"half{n}"] for n in (0, 1)}
        for name, maps in parts.items():
            for freq, one in zip(FREQS, maps, strict=True):
                write(folder / f"{name}_{freq:03}_{number:{'04' if name == 'cmb' else ''}}.fits", one)
    return folder


@pytest.fixture(autouse=True)
def linked(files, tmp_path, monkeypatch):
    """Work among links to the files, which a test may remove or replace."""
    for path in files.iterdir():
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)


def dataset(maps=MAPS, **keys):
    return {"instrument": "instrument.csv", "maps": maps, "mask": "mask.fits", **keys}


def suite(maps=MAPS, **keys):
    return dataset(maps, realisations={"first": NUMBERS[0], "count": len(NUMBERS)}, **keys)


def single(number, *, splits=False, **keys):
    maps = {name: f"{name}_{{freq:03.0f}}_{number}.fits" for name in ("total", "noise")}
    halves = [f"split{n}_{{freq:03.0f}}_{number}.fits" for n in (0, 1)]
    return dataset(maps | {"foregrounds": MAPS["foregrounds"], "splits": halves if splits else None}, **keys)


def rows_of(rows, number, name="mine"):
    return [row for row in rows if (row["dataset"], row["realisation"]) == (name, str(number))]


def test_each_realisation_gives_the_r_of_its_own_run():
    maps = MAPS | {"noise": None, "noise_splits": NOISE_SPLITS}
    rows = summary_of(config_of(suite(maps), parallel={"batch": 3}), "out")
    assert sorted({row["realisation"] for row in rows}, key=int) == list(map(str, NUMBERS))
    assert {row["likelihood"] for row in rows} == {"residual", "data", "marginal"}
    assert [bool(rows_of(rows, number)[0]["map"]) for number in NUMBERS] == [True, False, False, False]
    assert largest_shift(rows_of(rows, 10), summary_of(config_of(single(10, splits=True)), "alone")) < 1e-3
    one = summary_of(config_of(dataset(maps, realisations={"first": 8, "count": 1})), "one")
    assert largest_shift(rows_of(rows, 8), rows_of(one, 8)) < 1e-3


def done(config):
    """Run a config, and return the realisations that were computed."""
    with mock.patch.object(ensemble, "finish", wraps=ensemble.finish) as finish:
        run_steps(config, "out")
    return sorted(call.args[2] for call in finish.call_args_list)


def replace_file(name, values, **options):
    Path(name).unlink()
    write(name, values, **options)


def test_a_bad_file_fails_its_own_realisation_and_a_replaced_one_reruns_it(files):
    config, noise = config_of(suite(), methods=["NILC"]), parts_of(9)["noise"][2]
    Path("cmb_030_0007.fits").unlink()
    replace_file("noise_100_8.fits", hp.ud_grade(noise, 16))
    replace_file("noise_100_10.fits", noise, column_units="K_CMB")
    (note,) = store_of(config, "out").plan.notes
    assert note.endswith("realisation 7 will fail, for lack of a file such as cmb_030_0007.fits.")
    assert done(config) == list(NUMBERS)
    notes = {
        int(row["realisation"]): (row["status"] == "failed") * row["note"]
        for row in read_summary(Path("out/summary.csv"))
    }
    assert "cmb_030_0007.fits: no such file" in notes[7] and "noise_100_8.fits is nside 16" in notes[8]
    assert not notes[9] and "Check the unit" in notes[10]
    assert not planned_jobs(config, "out")
    for name in ("cmb_030_0007.fits", "noise_100_8.fits", "noise_100_10.fits"):
        Path(name).unlink(missing_ok=True)
        Path(name).symlink_to(files / name)
    assert done(config) == [7, 8, 10]
    before = read_summary(Path("out/summary.csv"))
    assert not any(row["status"] == "failed" for row in before)
    replace_file("noise_100_7.fits", noise)
    assert done(config) == [7]
    assert [one != other for one, other in zip(before, read_summary(Path("out/summary.csv")), strict=True)] == [
        True,
        False,
        False,
        False,
    ]


def test_a_fault_of_the_whole_suite_stops_it_before_any_batch():
    with pytest.raises(CmilcError, match=r"(?s)IAU|sign of U.*Realisations 8, 9 fail too"):
        run_steps(config_of(suite(polarisation_convention="IAU")), "out")
    assert not Path("out/mine/ensemble").exists()


def test_planning_opens_the_files_of_two_realisations(monkeypatch):
    opened, real = set(), io.open
    monkeypatch.setattr(io, "open", lambda file, *more, **keys: (opened.add(str(file)), real(file, *more, **keys))[1])
    monkeypatch.setattr(builtins, "open", io.open)
    store = store_of(config_of(dataset(realisations={"first": 7, "count": 1000})), "out")
    assert {name.rpartition("_")[2] for name in opened if name.startswith("noise_")} == {"7.fits", "8.fits"}
    assert len(store.jobs) < 30


def test_realisations_may_lie_along_an_axis_of_one_cube():
    cube = np.zeros((NUMBERS[2], len(FREQS), 2, 12 * 32**2), np.float32)
    cube[NUMBERS[0] :] = [parts_of(number)["noise"][:, 1:] for number in NUMBERS[:2]]
    np.save("noise.npy", cube)
    keys = {"realisations": {"first": 7, "count": 2}, "unit": "uK_CMB", "ordering": "RING", "frame": "G"}
    maps = MAPS | {"noise": {"file": "noise.npy", "index": "{realisation}"}}
    rows = [
        summary_of(config_of(dataset(one, **keys), methods=["NILC"]), f"out{n}") for n, one in enumerate((maps, MAPS))
    ]
    assert largest_shift(*rows) < 1e-4


def test_a_simulated_sky_takes_its_noise_from_files():
    sky = {"nside": 32, "noise_splits": NOISE_SPLITS}
    simulated = {"instrument": "instrument.csv", "sky": sky, "realisations": {"first": 7, "count": 2}}
    rows = summary_of(config_of(simulated, methods=["NILC"]), "out")
    alone = summary_of(config_of(simulated | {"realisations": {"first": 8, "count": 1}}, methods=["NILC"]), "one")
    assert largest_shift(rows_of(rows, 8), alone) < 1e-4
    with Record(Path("one/mine/0008/simulated/100.h5")) as record:
        found, parts = record.group("alm"), parts_of(8)
    for name, maps in (("noise", parts["noise"]), ("split_difference", (parts["half0"] - parts["half1"]) / 2)):
        expected = hp.map2alm(maps[2], LMAX)[2]
        assert np.abs(found[name] - expected).max() < 1e-3 * expected.std()


def cleaned(folder, number, method="cMILC06"):
    return hp.read_map(f"out/{folder}/{number:04d}/maps/{method}.fits", field=None)


def test_weights_from_the_same_maps_give_the_same_maps_and_others_pass_through_them():
    observed = single(7, splits=True, mask=None)
    datasets = {"again": observed | {"weights_from": "observed"}, "observed": observed}
    datasets["mine"] = suite(weights_from="observed", mask=None)
    config = config_of({}, outputs={"residual_maps": True, "ensemble_maps": 2}) | {"datasets": datasets}
    config["methods"] = ["cMILC06", "auto", {"name": "local", "base": "NILC", "ilc_bias": 0.02, "masked_weight": 0.1}]
    rows = summary_of(config, "out")
    for method in ("cMILC06", "auto", "local"):
        assert np.array_equal(cleaned("again", 0, method), cleaned("observed", 0, method))
        assert np.allclose(cleaned("mine", 7, method), cleaned("observed", 0, method)[:3], atol=1e-4)
    assert np.array_equal(cleaned("mine", 8)[1], cleaned("mine", 7)[1]), "one set of weights leaves one residual"
    forecasts = [row for row in rows if row["likelihood"] == "residual"]
    assert largest_shift(rows_of(forecasts, 7), rows_of(forecasts, 0, "observed")) < 1e-3
    assert Path("out/observed/weights.h5").stat().st_size < 1e6
    replace_file("total_100_7.fits", hp.read_map("total_100_7.fits", field=None) * 1.001)
    assert done(config) == list(NUMBERS)


def test_a_notebooks_weights_apply_to_other_maps():
    parts, foregrounds = parts_of(7), np.array([pixels_of(alm) for alm in sky()["foregrounds"]])
    order = [3, 0, 5, 1, 4, 2]
    instrument = {"freq_ghz": np.array(FREQS)[order], "fwhm_arcmin": np.array(FWHMS)[order]}
    total, noise = (parts["cmb"] + foregrounds + parts["noise"])[order], parts["noise"][order]
    result = cmilc_hpc.separate(total, instrument, noise=noise, methods=["NILC", "cMILC03"], peaks=[0, 30])
    for name, maps in (("total", total), ("noise", noise), ("none", 0 * noise)):
        for method, found in result.apply(maps).maps.items():
            assert found["total"] == pytest.approx(result.maps[method].get(name, 0 * found["total"]), abs=1e-9)
    with pytest.raises(CmilcError, match="nside of those that gave the weights, 32"):
        result.apply(np.ones((6, 2, 768)))


@pytest.mark.parametrize(
    ("datasets", "message"),
    [
        ({"a": dataset({"total": "total_{freq:03.0f}.fits"}, realisations=2)}, r"needs .* \{realisation\}"),
        ({"a": suite(MAPS | {"noise": "noise_{freq}_{realisation:s}.fits"})}, "is not a format"),
        ({"a": dataset(realisations=3)}, "cmb_030_0000.fits: no such file"),
        ({"a": suite(weights_from="b"), "b": suite()}, "b has several realisations"),
        ({"a": suite(weights_from="obsreved"), "observed": single(7)}, "Did you mean 'observed'"),
        ({"a": single(7, weights_from="b"), "b": single(8, weights_from="a")}, "b has no weights of its own"),
        ({"a": suite(weights_from="b"), "b": single(7, leave_out=30)}, "b has the channels 60, .* this has 30, 60"),
        ({"a": suite(keep_weights=True)}, "keep_weights is for a dataset of one sky"),
        ({"a": {"instrument": "instrument.csv", "sky": {"noise": MAPS["noise"], "splits": True}}}, "sky.noise_splits"),
        (
            {"a": {"instrument": "instrument.csv", "sky": {"noise": "noise_{freq:03.0f}.fits"}, "realisations": 2}},
            "same noise",
        ),
    ],
)
def test_what_cannot_work_is_refused(datasets, message):
    with pytest.raises(CmilcError, match=message):
        store_of(config_of({}) | {"datasets": datasets}, "out")


def test_a_run_with_a_missing_file_ends_with_its_report_and_the_cause(tmp_path):
    Path("noise_060_7.fits").unlink()
    config = config_of({}, methods=["NILC"]) | {"datasets": {"mine": suite(weights_from="seen"), "seen": single(8)}}
    run = command("cmilc", "run", write_config(tmp_path, config), "--cores", 2, cwd=tmp_path)
    assert run.returncode == 1 and "Traceback" not in run.stdout, run.stdout
    assert "failed: realisation 7 of mine\n  cause: noise_060_7.fits: no such file" in run.stdout
    assert run.stdout.count("no such file") == 1 and "without 1 that failed" in run.stdout
    assert (tmp_path / "results/report.html").exists()
    assert any(
        re.fullmatch(r"mine: \d of \d realisations done, 1 failed", line)
        for line in progress(store_of(config, "results"))
    )


def test_files_that_are_numbered_from_1_are_given_their_cure(files):
    for freq in FREQS:
        for number in (1, 2):
            Path(f"own_{freq}_{number}.fits").symlink_to(files / f"total_{freq:03}_{number + 7}.fits")
    maps = {"total": "own_{freq}_{realisation}.fits"}
    failing, cure, *_ = store_of(config_of(dataset(maps, realisations=4)), "out").plan.notes
    assert failing.endswith("2 realisations (numbers 0, 3) will fail, for lack of a file such as own_30_0.fits.")
    assert cure.endswith("set `realisations: {first: 1, count: 4}`.")
    with pytest.raises(CmilcError, match="first: 1, count: COUNT"):
        store_of(config_of(dataset(maps)), "out")


def test_a_fault_of_the_pattern_is_told_once_and_that_of_a_file_for_each():
    def faults(pattern):
        with pytest.raises(CmilcError) as stop:
            store_of(config_of(dataset({"total": pattern})), "out")
        return str(stop.value).splitlines()

    (fault,) = faults("elsewhere/total_{freq:03.0f}_7.fits")
    assert "elsewhere/total_030_7.fits: no such file" in fault
    assert fault.endswith(f"The other {len(FREQS) - 1} channels have the same fault.")
    for freq in FREQS[1:]:
        Path(f"total_{freq:03}_7.fits").unlink()
    assert len(faults("total_{freq:03.0f}_7.fits")) == len(FREQS) - 1
    Path("total_030_7.fits").unlink()
    Path("total_030_7.fits").write_text("no map")
    assert len(faults("total_{freq:03.0f}_7.fits")) == len(FREQS)
