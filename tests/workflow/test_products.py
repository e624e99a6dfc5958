"""Whole maps, other targets and the other solvers, through the rules, ensembles, suites, MPI and the notebook."""

import json
import re
import warnings
from unittest import mock

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from pixell import curvedsky, enmap
from sky_files import FREQS, FWHMS, LMAX, config_of, galactic_mask, pixels_of, sky, write, write_dataset
from support import (
    assert_same_fits,
    command,
    largest_shift,
    planned_jobs,
    run_steps,
    small_config,
    store_of,
    summary_of,
    write_config,
)

from cmilc_hpc import CmilcError, open_results, separate
from cmilc_hpc.io.logs import read_log
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.pipeline import inputs
from cmilc_hpc.results.spectra import read_realisation
from cmilc_hpc.results.summary import read_summary, short_table
from cmilc_hpc.sphere.healpix import Healpix

pytestmark = pytest.mark.slow  # The tests share runs of the workflow.

METHODS = [
    "cMILC03",
    {"name": "y", "keep": "tsz", "moments": ["cmb"]},
    {"name": "GNILC", "channels": [30, 340]},
    {"name": "cPILC", "base": "PILC", "moments": ["dust"]},
    "PRILC",
    {"name": "clusters", "base": "MCNILC", "tracer": "foregrounds", "clusters": 6},
]
NAMES = ["cMILC03", "y", "GNILC_30", "GNILC_340", "cPILC", "PRILC", "clusters"]
NUMBERS = ("ell", "total", "foregrounds", "noise", "cross", "lensed_theory")


def maps_of(outdir, dataset="small", number=0):
    paths = {name: outdir / dataset / f"{number:04d}/maps/{name}.fits" for name in NAMES}
    return {name: hp.read_map(path, field=None, dtype=float) for name, path in paths.items() if path.exists()}


def assert_same(found, expected, tolerance=1e-6):
    assert list(found) == list(expected) != []
    for name, one in expected.items():
        assert_allclose(found[name], one, atol=tolerance * np.abs(one).max(), err_msg=name)


def fitted(rows):
    return [row for row in rows if row["likelihood"]]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    config = small_config(folder, sky={"splits": True}, methods=METHODS, field=["T", "E", "B"], a_lens=[1])
    run_steps(config, folder / "out")
    return config, folder / "out"


def test_only_the_methods_that_keep_the_cmb_have_an_r(whole):
    rows = read_summary(whole[1] / "summary.csv")
    assert {row["method"] for row in rows if not row["likelihood"]} == {"y", "GNILC_30", "GNILC_340"}
    assert len(fitted(rows)) == 4 * 3 and all(row["r"] is not None for row in fitted(rows))
    assert all(("no observer can reach" in row["note"]) == (row["method"] == "clusters") for row in rows)
    assert re.search(r"cleaned maps\n.*\n  y +ok +small/0000/maps/y.fits", short_table(rows))


def test_the_files_say_what_they_hold(whole):
    with fits.open(whole[1] / "small/0000/maps/GNILC_30.fits") as hdus:
        assert hdus[1].columns.names == ["I_STOKES", "Q_STOKES", "U_STOKES"]
        assert [hdu.name for hdu in hdus[2:]] == [f"MODES_{field}_{scale}" for field in "BET" for scale in (0, 1)]
    assert hp.read_map(whole[1] / "small/0000/maps/GNILC_30.fits", hdu="MODES_B_0").min() >= 2
    header = fits.getheader(whole[1] / "small/0000/maps/y.fits", 1)
    assert (header["KEEP"], header["TUNIT1"], header["POLCCONV"]) == ("tsz", "y", "COSMO")


@pytest.mark.parametrize("field", "TEB")
def test_each_field_of_the_whole_map_is_that_of_its_own_run(whole, field, tmp_path):
    config, outdir = whole
    methods = [*METHODS[:3], METHODS[-1]] if field == "T" else METHODS
    rows = summary_of(config | {"field": field, "methods": methods}, tmp_path)
    alone, together = maps_of(tmp_path), maps_of(outdir)
    parts = {name: hp.map2alm(together[name], LMAX, iter=10)["TEB".index(field)] for name in alone}
    expected = {name: hp.map2alm(one, LMAX, iter=10) for name, one in alone.items()}
    held = hp.Alm.getlm(LMAX)[0] >= 2 * (field != "T")  # Q and U have no monopole and no dipole.
    assert_same(*({name: one[held] for name, one in alm.items()} for alm in (parts, expected)), 1e-5)
    powers = read_table(tmp_path / "small/bandpowers.csv", NUMBERS)
    autos = [row for row in read_table(outdir / "small/spectra.csv", NUMBERS) if row["spectrum"] == 2 * field]
    same = [name for name in NUMBERS if (field, name) != ("B", "cross")]  # There the fit of r refines the correction.
    autos = [[row[name] for name in same] for row in autos if row["method"] in alone]
    assert autos == [[row[name] for name in same] for row in powers]
    assert field != "B" or rows == read_summary(outdir / "summary.csv")


def test_an_ensemble_gives_the_same(whole, tmp_path):
    config, outdir = whole
    rows = summary_of(config | {"parallel": {"ensemble_from": 1}}, tmp_path)
    assert_same_fits(fitted(rows), fitted(read_summary(outdir / "summary.csv")))
    assert_same(maps_of(tmp_path), maps_of(outdir))
    tables = (read_table(one / "small/spectra.csv", NUMBERS) for one in (tmp_path, outdir))
    assert_allclose(*([[row["total"], row["cross"]] for row in table] for table in tables), rtol=1e-6)
    assert not planned_jobs(config | {"parallel": {"ensemble_from": 1}}, tmp_path)


def test_the_noise_that_an_ensemble_derives_is_that_of_the_rules(whole, tmp_path):
    config, outdir = whole
    changes = {"field": "B", "methods": METHODS[3:], "parallel": {"ensemble_from": 1}}
    expected = [row for row in read_summary(outdir / "summary.csv") if row["method"] in NAMES[4:]]
    assert largest_shift(summary_of(config | changes, tmp_path), expected) < 1e-3


@pytest.mark.parametrize("ranks", [2, 3])
def test_any_number_of_ranks_gives_the_same(whole, ranks, tmp_path):
    config, outdir = whole
    write_config(tmp_path, config)
    options = ("--set-resources", f"solve:tasks={ranks}")
    result = command("cmilc", "run", "config.yaml", "results/summary.csv", *options, cwd=tmp_path)
    assert result.returncode == 0, result.stdout
    assert read_log(tmp_path / "results/logs/solve/small/0000/1.log").ranks == ranks
    rows = (fitted(read_summary(one / "summary.csv")) for one in (tmp_path / "results", outdir))
    assert largest_shift(*rows) < 1e-4
    assert_same(maps_of(tmp_path / "results"), maps_of(outdir), 1e-5)


def test_borrowed_weights_give_the_same_maps(whole, tmp_path):
    config, outdir = whole
    own = config["datasets"]["small"]
    datasets = {"small": own, "one": own | {"weights_from": "small"}}
    datasets["many"] = datasets["one"] | {"realisations": 4}
    run_steps(config | {"datasets": datasets}, tmp_path)
    for name in ("one", "many"):
        assert_same(maps_of(tmp_path, name), maps_of(outdir))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    write(folder / "north.fits", 1.0 * (hp.pix2vec(32, np.arange(12 * 32**2))[2] > -0.3), column_units=None)
    return folder, write_dataset(folder)


def test_the_notebook_gives_the_maps_of_the_workflow(files, tmp_path):
    config = config_of(files[1], methods=METHODS, field=["B", "T", "E"], outputs={"residual_maps": True})
    with mock.patch.object(inputs, "observe_map", wraps=inputs.observe_map) as observed:
        run_steps(config, tmp_path)
    assert observed.call_count == 2 * 3 * len(FREQS), "each file's T once, and its Q and U once"
    arrays = {name: np.array(list(map(pixels_of, alm)), np.float32) for name, alm in sky().items()}
    with warnings.catch_warnings(action="ignore"):
        found = separate(
            total := arrays.pop("total"),
            {"freq_ghz": FREQS, "fwhm_arcmin": FWHMS},
            **arrays,
            **{key: config[key] for key in ("methods", "field", "lmax", "needlets")},
        )
    assert_same({name: np.concatenate([*one.values()]) for name, one in found.maps.items()}, maps_of(tmp_path, "mine"))
    again = found.apply(total).maps
    assert_same(*({name: one["total"] for name, one in maps.items()} for maps in (again, found.maps)))


def test_under_a_footprint_the_fields_are_still_those_of_their_own_runs(files, tmp_path):
    dataset = files[1] | {"footprint": str(files[0] / "north.fits"), "check_levels": False}

    def results(field):
        store = run_steps(config_of(dataset, methods=METHODS, field=field), tmp_path / "".join(field))
        return read_realisation(store, store.plan.datasets["mine"], 0, with_alm=True)

    together = results(["E", "B"])
    for field, group in (("B", ""), ("E", "field=E/")):
        for key, alone in results(field).items():
            assert not alone.error
            assert np.array_equal(together[key].arrays[f"{group}alm/total"], alone.arrays["alm/total"])
    q, u = maps_of(tmp_path / "EB", "mine")["cPILC"]
    assert hp.mask_bad(q[-1]) and not hp.mask_bad(u[0])


def test_the_whole_map_of_a_car_survey_is_read_by_pixell_as_the_sky(tmp_path):
    shape, wcs = enmap.fullsky_geometry(np.radians(2))

    def writer(path, alm, freq):
        maps = curvedsky.alm2map(alm, enmap.zeros((3, *shape), wcs))
        enmap.write_map(str(path), maps, extra={"BUNIT": "uK_CMB"})

    dataset = write_dataset(tmp_path, writer, components={"total": sky()["total"]}, mask=None)
    store = run_steps(config_of(dataset, methods=["cMILC03"], field=["T", "E", "B"]), tmp_path / "out")
    found = curvedsky.map2alm(enmap.read_map(str(tmp_path / "out/mine/0000/maps/cMILC03.fits")), lmax=LMAX)
    arrays = read_realisation(store, store.plan.datasets["mine"], 0, with_alm=True)["cMILC03"].arrays
    for alm, group in zip(found, ("field=T/", "field=E/", ""), strict=True):
        held = hp.Alm.getlm(LMAX)[0] >= 2
        assert_same({group: alm[held]}, {group: arrays[f"{group}alm/total"][held]}, 1e-4)
    assert open_results(tmp_path / "out").map("cMILC03").shape == (3, *shape)


def test_cross_spectra_under_two_masks_are_unbiased(tmp_path):
    """T has a mask of its own, and the mean over many skies is the theory's."""
    south = hp.pix2vec(32, np.arange(12 * 32**2))[2] < 0.5
    masks = [hp.smoothing(galactic_mask() * south, np.radians(10)).clip(0), galactic_mask()]
    write(tmp_path / "mask.fits", masks, column_names=["TMASK", "PMASK"], column_units=None)
    config = small_config(tmp_path, sky={"nside": 16}, realisations=100, methods=["NILC"], field=["T", "E"])
    config["datasets"]["small"]["mask"] = str(tmp_path / "mask.fits")
    run_steps(config | {"needlets": {"shape": "pixel"}, "spectra": {"delta_ell": 10}}, tmp_path / "out")
    rows = [row for row in read_table(tmp_path / "out/small/spectra.csv", NUMBERS) if row["spectrum"] == "TE"]
    found, expected = np.array([[row["total"], row["lensed_theory"]] for row in rows]).T.reshape(2, 100, -1)
    errors = found.std(axis=0) / 10
    assert np.all(np.abs(found.mean(axis=0) - expected[0]) < 3.5 * errors)
    assert np.abs(expected[0] / errors).max() > 20


def test_the_cross_spectra_of_the_whole_sky_are_healpys(files, tmp_path):
    write(tmp_path / "ones.fits", np.ones(Healpix(32).size), column_units=None)
    config = config_of(files[1] | {"mask": str(tmp_path / "ones.fits")}, methods=["cMILC03"], field=["T", "E", "B"])
    run_steps(config | {"fwhm_arcmin": 0}, tmp_path / "out")
    spectra, ell = hp.anafast(maps_of(tmp_path / "out", "mine")["cMILC03"], lmax=LMAX, iter=10), np.arange(2, 50)
    rows = read_table(tmp_path / "out/mine/spectra.csv", NUMBERS)
    for pair, spectrum in zip(("TT", "EE", "BB", "TE", "EB", "TB"), spectra, strict=True):
        expected = (ell * (ell + 1) * spectrum[ell] / (2 * np.pi)).reshape(3, 16).mean(axis=1)
        found = [row["total"] for row in rows if row["spectrum"] == pair]
        assert_allclose(found, expected, atol=5e-3 * np.abs(expected).max(), err_msg=pair)


def test_a_suite_reads_each_file_once_and_a_file_of_t_reruns_its_realisation(files, tmp_path):
    for name, alm in sky().items():
        for freq, maps in zip(FREQS, map(pixels_of, alm), strict=True):
            for stokes, values in zip("IQU", maps, strict=True):
                for number in ("",) if name == "foregrounds" else (0, 1):
                    write(tmp_path / f"{name}_{freq}_{stokes}{number}.fits", values)
    patterns = {name: str(tmp_path / f"{name}_{{freq}}_{{stokes}}{{realisation}}.fits") for name in sky()}
    patterns["foregrounds"] = patterns["foregrounds"].replace("{realisation}", "")
    config = config_of(files[1] | {"maps": patterns, "realisations": 2}, methods=METHODS[3:4], field=["T", "E", "B"])
    run_steps(config | {"outputs": {"ensemble_maps": 2}}, tmp_path / "out")
    run_steps(config | {"datasets": {"mine": files[1]}}, tmp_path / "single")
    assert_same(maps_of(tmp_path / "out", "mine", 1), maps_of(tmp_path / "single", "mine"))
    (tmp_path / "noise_100_I1.fits").write_bytes(b"damaged")
    with mock.patch.object(inputs, "observe_map", wraps=inputs.observe_map) as observed:
        rows = summary_of(config | {"outputs": {"ensemble_maps": 2}}, tmp_path / "out")
    assert {(row["realisation"], row["status"] == "failed") for row in rows} == {("0", False), ("1", True)}
    # `screen` looks at the first realisation in three fields. The second's Q and U are then read once for E and B.
    assert observed.call_count == (3 + 1) * 2 * len(FREQS)


def test_a_tracer_in_another_frame_gives_the_same_clusters_and_a_new_one_reruns_its_method(files, tmp_path):
    def tracer(frame):
        height = hp.Rotator(coord=[frame, "G"])(hp.pix2vec(128, np.arange(12 * 128**2)))[2]
        write(tmp_path / "tracer.fits", np.digitize(height, [-0.5, 0.2]) - 5.0, coord=frame, column_units="")
        return config_of(files[1], methods=["NILC", {"name": "MCNILC", "tracer": str(tmp_path / "tracer.fits")}])

    height = hp.pix2vec(32, np.arange(12 * 32**2))[2]
    for frame in "GC":
        config = tracer(frame)
        again = {job.wildcards["method"] for job in planned_jobs(config, tmp_path) if job.rule_name == "recombine"}
        assert again == ({"MCNILC"} if frame == "C" else {"MCNILC", "NILC"})
        assert not any(row["note"] for row in summary_of(config, tmp_path))
        clusters = hp.read_map(tmp_path / "mine/0000/maps/MCNILC.fits", hdu="CLUSTERS_B_1")
        assert np.mean(clusters == np.digitize(height, [-0.5, 0.2])) > 0.98


def test_i_is_blank_outside_the_footprint_of_t_and_q_outside_its_own(files, tmp_path):
    height = hp.pix2vec(32, np.arange(12 * 32**2))[2]
    inside = np.array([height > 0.1, height < 0.5])
    write(tmp_path / "hits.fits", 1.0 * inside, column_names=["TMASK", "PMASK"], column_units=None)
    dataset = files[1] | {"footprint": str(tmp_path / "hits.fits"), "mask": None, "check_levels": False}
    run_steps(config_of(dataset, methods=["NILC"], field=["T", "B"], spectra={"delta_ell": 30}), tmp_path)
    assert np.array_equal(np.isfinite(open_results(tmp_path).map("NILC")), inside[[0, 1, 1]])


NO_LEAKAGE_STATED = "inputs: a filter with no EE_BB or observation_matrix"


def filtered_dataset(folder, e, b):
    """Return a dataset whose 100 GHz channel has passed through a filter that its table states."""

    def writer(path, alm, freq):
        write(path, pixels_of(list(map(hp.almxfl, alm, (b, e, b))) if freq == 100 else alm))

    dataset = write_dataset(folder, writer)
    np.savetxt(folder / "filter.txt", np.column_stack([np.arange(LMAX + 1), b, e, b]), header="ell T E B")
    rows = (f"{freq},{fwhm},{'filter.txt' * (freq == 100)}" for freq, fwhm in zip(FREQS, FWHMS, strict=True))
    (folder / "instrument.csv").write_text("\n".join(["freq_ghz,fwhm_arcmin,transfer", *rows]))
    return dataset


def test_a_filter_that_differs_for_e_and_b_changes_no_r(files, tmp_path):
    dataset, methods = filtered_dataset(tmp_path, np.full(LMAX + 1, 0.7), np.full(LMAX + 1, 0.9)), ["NILC", "PRILC"]
    rows = summary_of(config_of(dataset, methods=methods), tmp_path / "out")
    assert {row["note"] for row in rows} == {NO_LEAKAGE_STATED}
    assert largest_shift(rows, summary_of(config_of(files[1], methods=methods), tmp_path / "plain")) < 1e-3


def test_pilc_refuses_a_channel_that_has_b_but_no_e(tmp_path):
    dataset = filtered_dataset(tmp_path, 1.0 * (np.arange(LMAX + 1) >= 10), np.ones(LMAX + 1))
    with pytest.raises(CmilcError, match="channel 100: its beam or filter leaves no E in the scale at l = 0"):
        run_steps(config_of(dataset, methods=["PRILC"]), tmp_path / "out")
    rows = summary_of(config_of(dataset, methods=["NILC"]), tmp_path / "out")
    assert {row["note"] for row in rows} == {NO_LEAKAGE_STATED}


def test_t_in_another_frame_is_rotated_to_that_of_q_and_u(files, tmp_path):
    for freq, alm in zip(FREQS, sky()["total"], strict=True):
        turned = hp.alm2map(hp.Rotator(coord=["G", "C"]).rotate_alm(alm[0]), 32)
        for stokes, values in zip("IQU", (turned, *pixels_of(alm)[1:]), strict=True):
            write(tmp_path / f"{freq}_{stokes}.fits", values, coord="C" if stokes == "I" else "G")
    for name, total in (("turned", str(tmp_path / "{freq}_{stokes}.fits")), ("plain", files[1]["maps"]["total"])):
        run_steps(
            config_of(files[1] | {"maps": {"total": total}}, methods=["cMILC03"], field=["T", "E"]), tmp_path / name
        )
    assert_same(maps_of(tmp_path / "turned", "mine"), maps_of(tmp_path / "plain", "mine"), 1e-3)


def test_gnilc_makes_no_map_of_a_channel_that_is_in_no_scale(tmp_path):
    config = small_config(tmp_path, methods=["GNILC"], needlets={"shape": "pixel"})
    (tmp_path / "instrument.csv").write_text((tmp_path / "instrument.csv").read_text().replace("30,40,", "30,900,"))
    assert list(store_of(config, tmp_path).plan.datasets["small"].methods) == [f"GNILC_{one}" for one in FREQS[1:]]


def test_a_users_own_method_and_spectrum_win_over_the_built_in_ones(tmp_path):
    (tmp_path / "sed.txt").write_text("10 1\n1000 1e-6\n")
    methods = [{"name": "PILC", "moments": ["cib", "cmb"]}, {"name": "gnilc", "base": "cMILC01"}]
    config = small_config(tmp_path, methods=methods, seds=dict.fromkeys(("cib", "cmb"), str(tmp_path / "sed.txt")))
    plan = store_of(config, tmp_path).plan
    own, based = plan.datasets["small"].methods.values()
    assert own.fixed and based.fixed and [one.name for one in own.scales[0].moments] == ["cib", "cmb"]
    assert "add `base: PILC`" in json.dumps(plan.notes)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"field": "TEB"}, r"such as \[T, E, B\]"),
        ({"field": ["E", "e"]}, "each at most once"),
        ({"field": "T", "methods": ["PILC"]}, "acts on Q and U"),
        ({"methods": [{"name": "a", "moments": ["cmb"]}]}, "both keep and null `cmb`. Set another `keep`"),
        ({"methods": [{"name": "GNILC", "moments": ["cmb"]}]}, "Add `base: GNILC`"),
        ({"methods": [{"name": "a", "keep": "sz"}]}, "Did you mean 'tsz'"),
        ({"methods": [{"name": "a", "base": "GNILC", "keep": "dust"}]}, "has no use for `keep`"),
        ({"methods": [{"name": "a", "base": "MCNILC", "ilc_bias": 0.1}]}, "has no use for `ilc_bias`"),
        ({"methods": [{"name": "a", "base": "NILC", "clusters": 5}]}, "`clusters` is for MCNILC"),
        ({"methods": [{"name": "GNILC", "channels": [31]}]}, "there is no channel '31'"),
        ({"methods": ["GNILC", {"name": "GNILC_30", "moments": []}]}, "two would be named 'GNILC_30'"),
        ({"methods": ["GNILC"]}, "needs to know the noise"),
        ({"methods": ["MCNILC"]}, "Add maps.foregrounds, or name a map"),
        ({"methods": [{"name": "MCNILC", "tracer": "absent.fits"}]}, "tracer: .*absent.fits"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cure(files, settings, words, tmp_path):
    dataset = files[1] | {"maps": {"total": files[1]["maps"]["total"]}}
    with pytest.raises(CmilcError, match=words):
        store_of(config_of(dataset, **settings), tmp_path)
