"""The report says what the tables say, keeps names as text, and copes with whatever a dataset lacks."""

import base64
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from statistics import fmean, stdev
from xml.etree import ElementTree

import healpy as hp
import matplotlib.style
import numpy as np
import pytest
import yaml
from reports import Page, figures, plots_of, results_of
from support import ROOT, SMALL_INSTRUMENT, run_steps, small_config, store_of

from cmilc_hpc.io.logs import JobLog
from cmilc_hpc.io.tables import read_manifest, read_table, write_table
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.likelihood.base import Fit, Likelihood, Result
from cmilc_hpc.report import page, plot_r, plot_spectra, style, views, wording
from cmilc_hpc.report.sampling import OnePoint, sample_maps
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import read_realisation, write_spectra
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.sphere import sht

pytestmark = pytest.mark.slow  # The tests share runs of the workflow.

ODD_METHOD = "_<b>$x^$ & 尘"
ODD_DATASET = "=<script>a/b"
COMMON = {"moments", "needlets"}
OF_SPECTRA = {"cleaned_spectrum", "weights"}
OF_FORECASTS = {"r", "trade_off", "residual_spectra"}
OF_MAPS = {"field", "sky_foregrounds", "sky_total", "histograms", "variance_skewness"}
OF_SPLITS = {"r_data", "posteriors", "cross_spectra", "checks"}
OF_RESIDUALS = {"r_marginal", "posteriors_marginal", "fitted_residual", "r_and_residual", "zones"}
OF_SPLITS |= OF_RESIDUALS
OF_ENSEMBLES = {"scatter", "mean_bandpowers", "correlations"}


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    """An ensemble with splits, odd names, two dust pivots and one job's log."""
    folder = tmp_path_factory.mktemp("report")
    config = small_config(folder, sky={"splits": True}, realisations=4, a_lens=[1.0, 0.0])
    config["methods"].append({"name": ODD_METHOD, "base": "cMILC03", "pivots": {"beta_dust": 1.7}})
    config["datasets"] = {ODD_DATASET: config["datasets"]["small"]}
    config["outputs"] = {"pdf_figures": True}
    store = run_steps(config, folder / "out")
    log = JobLog(store.log(Job("summary")))
    log.start(store.stamp(Job("summary")), "run")
    log.finish(1.5, 120, 2)
    return run_steps(config, folder / "out", "report")


def folder_of(store):
    return store.plan.outdir / "figures" / next(iter(store.plan.datasets))


def test_every_figure_is_inline_and_saved_with_a_table(full):
    outdir = full.plan.outdir
    assert figures(outdir / "figures") == COMMON | {"costs"}
    assert figures(folder_of(full)) == OF_SPECTRA | OF_FORECASTS | OF_MAPS | OF_SPLITS | OF_ENSEMBLES | {"pivot_scan"}
    saved = list(outdir.glob("figures/**/*.pdf"))
    for path in saved:
        assert path.read_bytes().startswith(b"%PDF") and b"/Type3" not in path.read_bytes()
        assert b"/FontFile2" in path.read_bytes(), "a TrueType font is embedded"
        assert read_table(path.with_suffix(".csv"))
    assert sum(tag == "img" for tag, _ in Page(outdir).tags) == len(saved)
    assert full.is_current(Job("report"))


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_two_processes_make_the_same_files(full):
    summary = full.output(Job("summary"))
    text, _ = page.build(full, read_summary(summary), read_manifest(summary)["warnings"], processes=2)
    assert text == full.output(Job("report")).read_text(encoding="utf-8")
    assert full.is_current(Job("report")), "every file has the checksum that it had"


def test_the_page_needs_nothing_but_itself(full):
    outdir = full.plan.outdir
    assert "://" not in (outdir / "report.html").read_text(encoding="utf-8")
    for tag, attributes in Page(outdir).tags:
        assert tag not in ("script", "iframe", "b")
        assert attributes.get("src", "data:").startswith("data:")
        if tag == "a" and not attributes["href"].startswith("#"):
            assert (outdir / attributes["href"]).is_file()


def test_names_stay_text(full):
    page = Page(full.plan.outdir)
    assert ODD_METHOD in page.text and page.tables[0][1][0] == ODD_DATASET
    assert ODD_METHOD in {row["method"] for row in read_table(folder_of(full) / "r.csv")}
    for source in (attributes["src"] for tag, attributes in page.tags if tag == "img"):
        if source.startswith("data:image/svg"):
            ElementTree.fromstring(base64.b64decode(source.split(",")[1]))


def test_no_label_is_clipped_and_no_panels_overlap(full):
    with matplotlib.style.context(style.RC):
        for plot in plots_of(results_of(full)):
            figure = plot.figure
            style.lay_out(figure)
            boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends)]
            assert figure.get_figwidth() == 7.2
            assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners()), plot.name
            assert not any(first.overlaps(second) for first, second in combinations(boxes, 2)), plot.name


def test_a_legend_names_each_curve_once_whatever_its_name():
    with matplotlib.style.context(style.RC):
        figure, axes = style.panels(2, 2.0)
        for ax in axes:
            for index, label in enumerate(style.labels_of({"a": "_$x^$", "b": "CMB"}).values()):
                ax.plot([0, 1], label=label, **style.curve_style(index))
            ax.plot([1, 0], color="black", label="CMB")
        style.lay_out(figure)
    assert [text.get_text().strip() for text in figure.legends[0].get_texts()] == ["_$x^$", "CMB", "CMB"]


def test_labels_are_short_distinct_and_printable():
    labels = style.labels_of({"a": "x" * 20 + "1" + "x" * 20, "b": "x" * 20 + "2" + "x" * 20, "c": "尘", "d": "$é$"})
    assert len(set(labels.values())) == 4 and max(map(len, labels.values())) < 32
    assert (labels["c"], labels["d"]) == ("c", "$é$")


def test_the_answer_comes_first_and_follows_the_summary(full):
    rows, tables = read_summary(full.output(Job("summary"))), Page(full.plan.outdir).tables
    names = ("NILC", "cMILC03", ODD_METHOD)
    for a_lens, shown in zip((1.0, 0.0), tables[2][1:], strict=True):
        fits = [row for row in rows if (row["likelihood"], row["a_lens"]) == ("residual", a_lens)]
        mine = {name: [row for row in fits if row["method"] == name] for name in names}
        best = min(names, key=lambda name: fmean(row["delta_r"] for row in mine[name]))
        assert shown[1:3] == [f"{a_lens:g}", best] or shown[1:3] == [f"{a_lens:g}", f"{best}, biased"]
        for name in names:
            count = sum(row["status"] == "biased" for row in mine[name])
            assert (f"{name} ({count} of 4)" in " ".join(shown[5].split())) == (count > 0)
    for table, name in zip(tables, ("marginal", "data"), strict=False):
        (shown,) = table[1:]  # An estimate comes once, not for each a_lens.
        mine = [row for row in rows if (row["likelihood"], row["method"]) == (name, shown[2].split(",")[0])]
        assert shown[3] == wording.scientific(*(fmean(row[column] for row in mine) for column in ("r", "sigma_r")))


def test_the_figures_tables_agree_with_the_run(full):
    summary = read_summary(full.output(Job("summary")))
    table = read_table(folder_of(full) / "scatter.csv", ("a_lens", "r", "r_scatter", "upper_95"))
    assert len(table) == 3 * 4
    for row in table:
        wanted = (row["method"], row["likelihood"], 1.0 if row["a_lens"] is None else row["a_lens"])
        mine = [one for one in summary if (one["method"], one["likelihood"], one["a_lens"]) == wanted]
        assert row["r"] == pytest.approx(fmean(one["r"] for one in mine))
        assert row["r_scatter"] == pytest.approx(stdev(one["r"] for one in mine))
        assert row["upper_95"] == pytest.approx(fmean(one["upper_95"] for one in mine))
    stored = read_table(full.plan.outdir / next(iter(full.plan.datasets)) / "bandpowers.csv", ("ell", "noise"))
    for row in read_table(folder_of(full) / "residual_spectra.csv", ("ell", "noise")):
        mine = [one["noise"] for one in stored if (one["method"], one["ell"]) == (row["method"], row["ell"])]
        assert len(mine) == 4 and row["noise"] == pytest.approx(fmean(mine))
    weights = read_table(folder_of(full) / "weights.csv", ("mean_weight",))
    assert sum(row["mean_weight"] for row in weights) == pytest.approx(3 * 2)
    (cost,) = read_table(full.plan.outdir / "figures/costs.csv", ("rank_seconds", "most_mb_per_rank"))
    assert (cost["rule"], cost["rank_seconds"], cost["most_mb_per_rank"]) == ("summary", 3.0, 120)


def test_the_variance_is_that_of_the_map_under_the_mask(full):
    results = results_of(full)
    alm = read_realisation(full, results.dataset, 0, with_alm=True)["NILC"].arrays["alm/foregrounds"]
    mask = results.stored("mask", "preview")
    values = hp.alm2map(alm.astype(complex), hp.get_nside(mask))
    offsets = values - np.average(values, weights=mask)
    variance, third = (np.average(offsets**power, weights=mask) for power in (2, 3))
    row = read_table(folder_of(full) / "variance_skewness.csv", ("variance_uk2", "skewness"))[0]
    assert (row["method"], row["component"]) == ("NILC", "foregrounds")
    assert (row["variance_uk2"], row["skewness"]) == pytest.approx((variance, third / variance**1.5), rel=1e-3)


def test_a_histogram_is_a_density():
    found = OnePoint.of(np.random.default_rng(1).normal(3, 2, 200_000), np.ones(200_000))
    assert found.density == pytest.approx(np.exp(-((found.centres - 3) ** 2) / 8) / np.sqrt(8 * np.pi), abs=0.004)


def test_an_unconstrained_or_failed_method_leaves_the_axis_alone(full):
    rows = [row for row in read_summary(full.output(Job("summary"))) if row["likelihood"] == "residual"]
    wild = {"r": 40.0, "sigma_r": 5000.0, "delta_r": 5000.0, "upper_95": 1e4, "status": "unconstrained"}
    failed = dict.fromkeys(wild) | {"status": "failed", "note": "too singular"}
    changes = {"NILC": {}, "cMILC03": wild, ODD_METHOD: failed}
    results = results_of(full, [row | changes[row["method"]] for row in rows])
    with matplotlib.style.context(style.RC):
        (plot,) = plot_r.bias_and_limits(results, results.under("residual"))
    largest = max(row["upper_95"] for row in rows if row["method"] == "NILC")
    assert all(largest / 2 < ax.get_xlim()[1] < 3 * largest for ax in plot.figure.axes)
    assert {"unconstrained", "failed"} <= {text.get_text() for text in plot.figure.axes[0].texts}
    assert results.usable == ["NILC"]
    assert next(wording.notices(results)).rows == [[ODD_METHOD, "too singular"]]


class ToyForecast(Likelihood):
    title, needs, forecast = "toy bias", ("noise",), True

    def fit(self, spectra):
        fits = dict.fromkeys(self.settings.a_lens, (Fit(1.25e-3, 2e-3, 5e-3), ""))
        curve = [{"r": r, "posterior": np.exp(-r / 2e-3)} for r in np.linspace(0, 0.01, 30).tolist()]
        return dict.fromkeys(spectra, Result(fits, curves=dict.fromkeys(self.files, curve)))


class ToyEstimate(ToyForecast):
    title, forecast, files = "toy estimate", False, {"toy_posteriors.csv": ("r", "posterior")}


@pytest.mark.parametrize(
    ("toy", "own_figures", "levels"),
    [(ToyForecast, {"r_toy", "trade_off_toy"}, 2), (ToyEstimate, {"r_toy", "posteriors_toy"}, 1)],
)
@pytest.mark.usefixtures("blank_figures")
def test_a_further_likelihood_needs_only_its_line_in_the_table(tmp_path, monkeypatch, toy, own_figures, levels):
    monkeypatch.setitem(LIKELIHOODS, "toy", toy)
    config = small_config(tmp_path, sky={"splits": True}, realisations=2, methods=["NILC"], a_lens=[1.0, 0.5])
    store = run_steps(config, tmp_path / "out", "report")
    assert figures(folder_of(store)) == OF_SPECTRA | OF_FORECASTS | OF_MAPS | OF_SPLITS | OF_ENSEMBLES | own_figures
    shown = Page(tmp_path / "out")
    assert ["(1.25 ± 2.00)×10⁻³" in row for row in shown.tables[2 + toy.forecast][1:]] == [True] * levels
    assert shown.text.count(f"Every method's {toy.title}") == levels
    every = {"residual", "data", "marginal", "toy"}
    for name, wanted in {"r": {"residual"}, "r_data": {"data"}, "r_toy": {"toy"}, "scatter": every}.items():
        assert {row["likelihood"] for row in read_table(folder_of(store) / f"{name}.csv")} == wanted


@pytest.mark.parametrize("splits", [False, True])
def test_a_likelihoods_tables_may_have_no_rows(tmp_path, splits):
    store = run_steps(small_config(tmp_path, sky={"splits": splits}, methods=["NILC"]), tmp_path / "out")
    for name, columns in (LIKELIHOODS["data"].files | LIKELIHOODS["marginal"].files).items():
        if columns:
            write_table(tmp_path / "out/small" / name, ("realisation", "method", *columns), [])
    results = results_of(store)
    names = {plot.name for plot in plots_of(results)}
    assert names & OF_SPLITS == ({"r_data", "r_marginal", "cross_spectra"} if splits else set())
    assert not list(wording.notices(results))


def test_the_choices_of_an_automatic_method_are_shown(tmp_path):
    store = run_steps(small_config(tmp_path, methods=["NILC"]), tmp_path / "out")
    job, reasons = Job("recombine", "small", 0, "NILC"), ("dust: one mode above the noise", "nothing: noise rules")
    spectra = read_realisation(store, store.dataset(job), 0, with_alm=True)["NILC"]
    write_spectra(store, store.output(job), {job: replace(spectra, reasons=reasons)})
    (table,) = wording.notices(results_of(store))
    assert table.rows == [["0", "0", reasons[0]], ["1", "30", reasons[1]]]


def test_a_dataset_whose_methods_all_failed_still_has_a_page(tmp_path):
    config = small_config(tmp_path, methods=["NILC"], sky={"splits": True})
    store, job = run_steps(config, tmp_path / "out"), Job("recombine", "small", 0, "NILC")
    write_spectra(store, store.output(job), {job: Spectra(error="too singular")})
    for table in ("summary.csv", "small/summary.csv"):
        (tmp_path / "out" / table).unlink()
    run_steps(config, tmp_path / "out", "report")
    page = Page(tmp_path / "out")
    assert page.tables[0][1][2] == "none constrains r" and "too singular" in page.text


def test_an_ensemble_without_maps_gets_the_other_figures(tmp_path):
    config = small_config(tmp_path, realisations=4, methods=["NILC"], a_lens=[1.0], outputs={"ensemble_maps": 0})
    store = run_steps(config, tmp_path / "out", "report")
    assert figures(folder_of(store)) == OF_SPECTRA | OF_FORECASTS | OF_ENSEMBLES
    assert "No maps were kept" in Page(tmp_path / "out").text


def test_temperature_maps_alone_on_a_northern_patch(tmp_path):
    (tmp_path / "instrument.csv").write_text(SMALL_INSTRUMENT)
    rng, north = np.random.default_rng(2), hp.pix2ang(32, np.arange(12 * 32**2))[0] < 1.1
    cmb = rng.normal(0, 100, len(north))
    for freq in (30, 60, 100, 150, 220, 340):
        values = np.where(north, cmb + rng.normal(0, 10, len(north)), hp.UNSEEN)
        hp.write_map(tmp_path / f"{freq}.fits", values, column_units="uK_CMB", dtype=float)
    hp.write_map(tmp_path / "hits.fits", 1.0 * north, dtype=float)
    dataset = {"instrument": str(tmp_path / "instrument.csv"), "footprint": str(tmp_path / "hits.fits")}
    config = {"datasets": {"patch": dataset | {"maps": {"total": str(tmp_path / "{freq}.fits")}}}, "field": "T"}
    store = run_steps(config | {"methods": ["NILC"], "needlets": {"peaks": [0, 30]}}, tmp_path / "out", "report")
    assert figures(folder_of(store)) == OF_SPECTRA | {"field", "sky_total", "channels", "calibration"}
    for words in ("The field is T, not B", "misses BICEP2's field", "taken as Galactic", "equal-area projection"):
        assert words in Page(tmp_path / "out").text
    samples = sample_maps(results_of(store))
    assert np.isfinite(samples.fields["total"]["NILC"]).mean() > 0.95
    assert 0.55 < np.isfinite(samples.skies["total"]["NILC"]).mean() < np.pi / 4, "a disc that fills its square"


@pytest.mark.parametrize(("place", "radius_deg"), [((0, -57), 10), ((200, 30), 40), ((0, 90), 25)])
def test_a_patch_fills_its_picture_and_keeps_its_area(place, radius_deg):
    centre = hp.ang2vec(*place, lonlat=True)
    hits = 1.0 * (centre @ hp.pix2vec(64, np.arange(12 * 64**2)) > np.cos(np.radians(radius_deg)))
    patch, step = views.Patch.of(hits), np.radians(radius_deg) / 50
    directions = patch.directions(step)
    seen = hits[hp.vec2pix(64, *directions.T).T]
    assert seen.sum() * step**2 == pytest.approx(4 * np.pi * hits.mean(), rel=0.01)
    assert seen.mean() > 0.5 and not (seen[[0, -1]].any() or seen[:, [0, -1]].any())
    if abs(place[1]) < 90:
        east = np.cross([0, 0, 1], centre)
        assert (directions[-1, :, 2] > directions[0, :, 2]).all() and (directions[:, 0] @ east > 0).all()


def test_a_wide_footprint_is_drawn_on_the_whole_sky():
    x, _, z = hp.pix2vec(16, np.arange(12 * 16**2))
    assert [views.Patch.of(hits) for hits in (None, 1.0 * (abs(z) < 0.2), 1.0 * (abs(x) > 0.95))] == [None] * 3


@pytest.mark.parametrize("frame", "GCE")
def test_the_field_is_where_healpy_puts_it(frame):
    view = views.View.of_field(views.BICEP2_RA_DEC, frame, 101, 40, 0.0)
    points = view.directions
    ra, dec = hp.vec2ang(points.reshape(-1, 3) @ hp.Rotator(coord=[frame, "C"]).mat.T, lonlat=True)
    ra, dec = ((ra + 180) % 360 - 180).reshape(points.shape[:2]), dec.reshape(points.shape[:2])
    assert (ra[:, 50].mean(), dec[:, 50].mean()) == pytest.approx((0, -57.5), abs=0.01)
    assert (dec[0, 50], dec[-1, 50]) == pytest.approx((-67.5, -47.5), abs=0.4), "to within a pixel"
    assert ra[0, 0] > 0, "east is to the left"
    alm = sht.white_alm(np.random.default_rng(3), 40)
    expected = hp.get_interp_val(hp.alm2map(alm, 256), *hp.vec2ang(points.reshape(-1, 3)))
    assert view.picture(alm).ravel() == pytest.approx(expected, abs=0.03 * expected.std())


def test_the_whole_sky_has_north_up_and_east_left():
    view = views.View.of_sky(200, 8, 0.0)
    for axis, bright in ((2, np.s_[50:]), (1, np.s_[:, :100])):
        picture = view.picture(hp.map2alm(hp.pix2vec(16, np.arange(3072))[axis], 8))
        assert np.nanmin(picture[bright]) > -0.03 and np.nanmax(picture[bright]) > 0.95


@pytest.mark.parametrize("frame", "GCE")
def test_the_field_finds_a_tiny_patch(frame):
    centre = hp.Rotator(coord=["C", frame]).mat @ hp.ang2vec(151, 27, lonlat=True)
    hits = 1.0 * (centre @ hp.pix2vec(64, np.arange(12 * 64**2)) > np.cos(np.radians(1.5)))
    directions = views.field_directions(views.choose_field(hits, hits, frame), frame, 100)
    assert (directions @ centre).max() > np.cos(np.radians(0.5))


def shipped(name):
    config = yaml.safe_load((ROOT / "config" / name).read_text())
    config["datasets"]["pico"]["sky"] = {"nside": 64}
    return store_of(config, Path("unused")).plan.datasets["pico"].methods


def test_the_shipped_scan_has_a_panel_for_each_pivot():
    scans = plot_spectra.find_scans(shipped("pivot_scan.yaml"))
    assert [(pivot, len(values)) for pivot, values in scans] == [
        (pivot, 5) for pivot in ("beta_sync", "beta_dust", "temp_dust_k")
    ]


def test_the_16_k_study_changes_the_first_scale_alone():
    methods = shipped("pivot_16k.yaml")
    assert len(methods) == 13 and not plot_spectra.find_scans(methods)
    for name, method in methods.items():
        first, *rest = (scale.pivots.temp_dust_k for scale in method.scales)
        assert (first, set(rest)) == (16 if "16K" in name else 20, {20})


def test_a_column_has_one_exponent():
    pairs = [(4.2e-4, 4.47e-4), (-1.5e-3, 2e-3), (3.1e-2, 1.23456)]
    rows = [[wording.scientific(r, sigma), wording.scientific(sigma / 100)] for r, sigma in pairs] + [["failed"]]
    assert wording.Table("", ["r", "other"], rows).shown == [
        ("(0.42 ± 0.45)×10⁻³", "0.45×10⁻⁵"),
        ("(−1.50 ± 2.00)×10⁻³", "2.00×10⁻⁵"),
        ("(31.00 ± 1230)×10⁻³", "1230×10⁻⁵"),
        ("failed", ""),
    ]


def test_numbers_are_written_with_their_errors():
    assert wording.scientific(2.5e-3, 1e-3) == "(2.50 ± 1.00)×10⁻³"
    assert wording.scientific(-9.999e-5) == "−1.00×10⁻⁴"
