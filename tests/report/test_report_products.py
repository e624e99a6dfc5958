"""The report of whole maps, other targets, the other solvers and the frames says what their files say."""

from itertools import combinations
from statistics import fmean

import healpy as hp
import matplotlib.style
import numpy as np
import pytest
from reports import Page, figures, plots_of, results_of
from support import run_steps, small_config, store_of

from cmilc_hpc.io.tables import read_table
from cmilc_hpc.report import caveats, definitions, plot_method, plot_windows, style, views, wording
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.sphere import sht

ODD = "=<b>$y^$"
Y = {"name": "y", "keep": "tsz", "moments": ["cmb"]}
BOUND = {"name": "bound", "base": "MCNILC", "clusters": 4}
# At these pivots the CIB is the dust, so it cannot be kept while that is nulled.
FAILING = {"name": "cold", "keep": "cib", "moments": ["dust"], "pivots": {"beta_cib": 1.5, "temp_cib_k": 20}}
FOOTNOTE = "† A bound that no observer can reach, as its clusters follow the true foregrounds."


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("products")
    methods = ["NILC", "PRILC", BOUND, Y | {"name": ODD}, {"name": "GNILC", "channels": [30, 340]}, FAILING]
    config = small_config(folder, field=["T", "E", "B"], methods=methods, a_lens=[1.0])
    return run_steps(config, folder / "out")


@pytest.fixture(scope="module")
def plots(store):
    """By name, without the hash of an odd one."""
    with matplotlib.style.context(style.RC):
        return {plot.name.split("-")[0]: plot for plot in plots_of(results_of(store))}


def map_file(store, name):
    (row,) = (row for row in read_summary(store.output(Job("summary"))) if row["method"] == name)
    return store.plan.outdir / row["map"]


def test_each_product_has_figures_that_fit_their_page(plots):
    own = {name for name in plots if name.startswith(("map_", "spectra_", "chart_"))}
    assert own == {"map_b_y_", "spectra_b_y_", "map_GNILC", "spectra_GNILC", "chart_GNILC", "chart_bound"}
    with matplotlib.style.context(style.RC):
        for name in ("sky_stokes", "all_spectra", "map_b_y_", "spectra_b_y_", "chart_bound"):
            style.lay_out(figure := plots[name].figure)
            boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends, *figure.texts)]
            assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners()), name
            assert not any(first.overlaps(second) for first, second in combinations(boxes, 2)), name


def test_q_and_u_are_healpys():
    view, rng = views.View.of_sky(60, 12, 1e4), np.random.default_rng(1)
    alm = np.array([sht.white_alm(rng, 12) for _ in "TEB"])
    seen = np.isfinite(view.directions[..., 0])
    pixels = hp.vec2pix(256, *view.directions[seen].T)
    expected = hp.alm2map(alm, 256)[1:, pixels]
    assert np.median(np.abs(view.pictures(alm[1:])[:, seen] - expected)) < 0.02 * expected.std()


def test_the_maps_are_those_of_the_files_in_their_units(store, plots):
    best = next(row["method"] for row in plots["r"].rows if row["best"])
    for name, method, unit in (("sky_stokes", best, "uK_CMB"), ("map_b_y_", ODD, "y")):
        rows = plots[name].rows
        assert [(row["method"], row["map"], row["unit"]) for row in rows] == [(method, one, unit) for one in "IQU"]
        maps = hp.read_map(map_file(store, method), field=(0, 1, 2), dtype=float)
        smoothed = hp.smoothing(
            maps, np.radians((90**2 - results_of(store).dataset.analysis.fwhm_arcmin ** 2) ** 0.5 / 60)
        )
        assert [row["rms"] for row in rows] == pytest.approx(np.sqrt(np.mean(smoothed**2, axis=1)), rel=0.05)


def test_the_spectra_are_those_of_the_table(store, plots):
    numbers = ("ell", "total", "foregrounds", "noise")
    stored = read_table(store.plan.outdir / "small/spectra.csv", numbers)
    for name, methods, pairs in (
        ("all_spectra", {"NILC", "PRILC", "bound"}, {"TT", "EE", "BB", "TE", "TB", "EB"}),
        ("spectra_GNILC", {"GNILC_30", "GNILC_340"}, {"TT", "EE", "BB", "TE", "TB", "EB"}),
    ):
        expected = [row for row in stored if row["method"] in methods]
        assert {row["spectrum"] for row in plots[name].rows} == pairs
        for column in ("method", "spectrum", *numbers):
            assert [row[column] for row in plots[name].rows] == [row[column] for row in expected]
    drawn = plots["all_spectra"].figure.axes[3].lines[0].get_ydata()
    assert list(drawn) == [row["total"] for row in stored if (row["method"], row["spectrum"]) == ("NILC", "TE")]
    assert plots["spectra_b_y_"].figure.axes[0].get_ylabel().endswith("[y²]")


@pytest.mark.parametrize(("name", "method", "kind"), [("GNILC", "GNILC_30", "MODES"), ("bound", "bound", "CLUSTERS")])
def test_the_diagnostic_maps_are_those_of_the_files(store, plots, name, method, kind):
    rows = plots[f"chart_{name}"].rows
    assert {(row["field"], row["scale"]) for row in rows} == {(field, scale) for field in "TEB" for scale in (0, 1)}
    for row in rows:
        values = hp.read_map(map_file(store, method), hdu=f"{kind}_{row['field']}_{row['scale']}")
        assert row["share_of_sky"] == pytest.approx(np.mean(values == row["value"]))


def test_a_bound_is_labelled_and_is_neither_best_nor_warned_of(store, plots):
    results, rows = results_of(store), {row["method"]: row for row in plots["r"].rows}
    assert rows["bound"]["delta_r"] < min(rows["NILC"]["delta_r"], rows["PRILC"]["delta_r"])
    assert not rows["bound"]["best"] and "no observer" in rows["bound"]["caveat"] and not rows["NILC"]["caveat"]
    for name in ("r", "trade_off", "residual_spectra", "all_spectra", "field", "weights", "chart_bound"):
        assert plots[name].figure.get_suptitle() == FOOTNOTE, name
    assert not plots["sky_stokes"].figure.get_suptitle()
    answer, _ = wording.answers([results])
    assert "passes over bound †" in answer.title and "Warnings" not in answer.rows[0][-1]
    assert caveats.beneath(answer, [results.dataset]) == FOOTNOTE
    (row,) = (row for row in results.rows if row["method"] == "bound")
    (alone,) = results_of(store, [{**row, "note": row["note"] + "; a poor fit"}]).comparisons
    assert (alone.best.title, alone.best.warned) == ("bound †", 1)


def test_the_tables_define_every_method_and_name_those_that_failed(store):
    results = results_of(store)
    assert {row[0]: row[2:] for row in definitions.table(results.dataset).rows} == {
        "NILC": ["ILC", "the CMB", "nothing"],
        "PRILC": ["PRILC on Q and U, ILC on T", "the CMB", "nothing"],
        "bound †": ["MCNILC; clusters: 4", "the CMB", "nothing"],
        ODD: ["ILC", "tsz", "cmb"],
        "GNILC": ["GNILC", "the foregrounds in 2 channels", "nothing"],
        "cold": ["ILC", "cib, with beta_cib = 1.5 and temp_cib_k = 20", "dust, at -3, 1.5, 20 K"],
    }
    assert [row[0] for row in next(wording.notices(results)).rows] == ["cold"]
    assert "Fields T, E and B" in wording.describe(results)
    with matplotlib.style.context(style.RC):
        (plot,) = plot_method.seds([results.dataset])
    assert list(dict.fromkeys(row["spectrum"] for row in plot.rows)) == ["dust", "tsz", "cib", "CMB"]
    assert "temp_cib_k = 20" in plot.caption


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize(("maps", "more"), [(0, set()), (1, {"map_y", "map_g", "chart_g"})])
def test_an_ensemble_with_no_map_of_the_cmb(tmp_path, maps, more):
    methods = [Y, {"name": "g", "base": "GNILC", "channels": [340]}, FAILING | {"name": ODD}]
    config = small_config(tmp_path, methods=methods, realisations=4, sky={"splits": True})
    run_steps(config | {"outputs": {"ensemble_maps": maps}}, tmp_path / "out", "report")
    assert figures(tmp_path / "out/figures/small") == {"spectra_y", "spectra_g"} | more
    shown = Page(tmp_path / "out")
    assert [row[1:] for row in shown.tables[0][1:]] == [
        ["y", "tsz", "y", "none"],
        ["g", "the foregrounds in 1 channel", "μK", "none"],
        [ODD, "cib", "μK_RJ", ODD],
    ]
    assert "Why there is no r" not in shown.text and "b" not in {tag for tag, _ in shown.tags}
    assert ("No maps were kept" in shown.text) == (not maps)
    stored = read_table(tmp_path / "out/small/bandpowers.csv", ("ell", "cross"))
    for row in read_table(tmp_path / "out/figures/small/spectra_y.csv", ("ell", "cross")):
        mine = [one["cross"] for one in stored if (one["method"], one["ell"]) == ("y", row["ell"])]
        assert len(mine) == 4 and row["cross"] == pytest.approx(fmean(mine), rel=1e-6, abs=0)


@pytest.mark.parametrize("shape", ["cosine", "gaussian", "mexican", "harmonic", "pixel"])
def test_each_frame_is_named_and_its_numbers_do_not_collide(tmp_path, shape):
    needlets = {"shape": shape} | ({"edges": list(range(0, 600, 10))} if shape == "harmonic" else {})
    config = {"datasets": {"pico": {"instrument": "pico", "sky": {"nside": 512}}}, "methods": ["NILC"]}
    (dataset,) = store_of(config | {"needlets": needlets}, tmp_path).plan.datasets.values()
    with matplotlib.style.context(style.RC):
        (plot,) = plot_windows.windows([dataset])
        style.lay_out(plot.figure)
        (ax,) = plot.figure.axes
        assert not any(a.overlaps(b) for a, b in combinations([one.get_window_extent() for one in ax.texts], 2))
    assert shape in ax.get_title().lower()
    squares = np.bincount([row["ell"] for row in plot.rows], [row["window"] ** 2 for row in plot.rows])
    assert squares[2:] == pytest.approx(1)
