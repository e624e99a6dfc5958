"""`vary`, `depth_scale` and `mask.fsky`: what they expand to, what they share, and that sharing changes nothing."""

import copy
from collections import Counter

import pytest
from sky_files import write_dataset
from support import assert_same_fits, planned_jobs, run_steps, small_config, store_of, summary_of

from cmilc_hpc import CmilcError
from cmilc_hpc.config.load import validate
from cmilc_hpc.config.plan import Variation
from cmilc_hpc.config.problems import said_once
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.results import variations
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.workflow.describe import understood

SKY = {"instrument": "litebird", "sky": {"nside": 16}}


def datasets_of(**datasets):
    return validate({"datasets": datasets}, "config").datasets


def varied(config, vary, **more):
    config = copy.deepcopy(config)
    (dataset,) = config["datasets"].values()
    dataset |= {"vary": vary, **more}
    return config


def test_every_combination_is_a_dataset():
    vary = {"Instrument": ["litebird", "my/pico.csv"], "sky": {"r": [0, 1e-3]}, "leave_out": [[], [402, 40]]}
    datasets = datasets_of(d={"SKY": {"nside": 16}, "Vary": vary}, other=SKY)
    assert list(datasets)[:3] == ["d_litebird_0_none", "d_litebird_0_402-40", "d_litebird_0.001_none"]
    last = datasets["d_pico_0.001_402-40"]
    assert len(datasets) == 9
    assert (last.instrument, last.sky.r, last.sky.nside, last.leave_out) == ("my/pico.csv", 1e-3, 16, ["402", "40"])


def test_short_forms_and_lists_are_entered():
    vary = {"mask.1.apodise_deg": [3], "realisations.first": [7], "footprint.frame": ["C"]}
    given = SKY | {"mask": ["a.fits", "b.fits"], "realisations": 5, "footprint": "h.fits", "vary": vary}
    (dataset,) = datasets_of(d=given).values()
    assert [(mask.file, mask.apodise_deg) for mask in dataset.mask] == [("a.fits", 0), ("b.fits", 3)]
    assert (dataset.numbers, dataset.footprint[0].file, dataset.footprint[0].frame) == (range(7, 12), "h.fits", "C")
    assert list(datasets_of(d=SKY | {"vary": {"mask": ["a/m.fits", "b/m.fits"]}})) == ["d_1", "d_2"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"vary": {"depth_scal": [1, 2]}}, "datasets.d.vary: unknown key 'depth_scal'.*depth_scale"),
        ({"vary": {"mask.fsky": [0.5, 40], "sky.r": [0, 1]}}, r"datasets.d.vary.mask\[0\].fsky: found 40"),
        ({"vary": {"depth_scale": 2}}, "datasets.d.vary: depth_scale: found 2, but a list"),
        ({"vary": {"depth_scale": []}}, "a list of the values"),
        ({"vary": ["depth_scale"]}, "keys and their values are needed"),
        ({"vary": {"depth_scale": [1, 1.0]}}, "given twice"),
        ({"vary": {"sky.r": [0], "sky": {"r": [1]}}}, "given twice"),
        ({"vary": {"sky.seed": list(range(40)), "sky.galaxy_seed": list(range(40))}}, "1600 combinations"),
        ({"vary": {"mask.frame": ["G"]}, "mask": ["a.fits", "b.fits"]}, "as in mask.0"),
        ({"mask": {"fsky": 0.5, "apodise_deg": 3}}, "`file` is required"),
        ({"mask": [{"fsky": 0.5}, {"fsky": 0.3}]}, "Keep one"),
        ({"sky": None, "maps": {"total": "a.fits"}, "depth_scale": 2}, "cannot change files"),
    ],
)
def test_a_fault_is_named_once(keys, message):
    with pytest.raises(CmilcError, match=message) as error:
        datasets_of(d=SKY | keys)
    assert len(str(error.value).splitlines()) == 1


def test_a_name_that_is_taken_is_refused():
    with pytest.raises(CmilcError, match="named d_2, as another"):
        datasets_of(d=SKY | {"vary": {"depth_scale": [1, 2]}}, d_2=SKY)


def test_a_dataset_takes_the_weights_of_its_counterpart():
    grid = SKY | {"vary": {"mask.fsky": [0.4, 0.7]}}
    datasets = datasets_of(d=grid, suite=grid | {"weights_from": "d"}, one=SKY | {"weights_from": "d_0.7"})
    assert [dataset.weights_from for dataset in datasets.values()] == [None, None, "d_0.4", "d_0.7", "d_0.7"]
    plan = store_of({"datasets": {"d": grid, "one": SKY | {"weights_from": "d_0.7"}}}, "out").plan
    assert plan.datasets["one"].fsky == 0.7
    with pytest.raises(CmilcError, match="datasets.suite.weights_from: d is varied"):
        datasets_of(d=grid, suite=SKY | {"weights_from": "d"})


def test_a_shared_warning_is_said_once():
    grid = {f"d_{number}": Variation("d", {}) for number in range(6)}
    concerned = {"all": [*grid, "e"], "most": list(grid)[:5], "one": ["d_1"]}
    lines = [f"dataset {name}: {text}" for text, names in concerned.items() for name in names]
    assert said_once([*lines, "other", "other"], [*grid, "e"], grid) == [
        *("datasets d, e: all", "datasets d_0, d_1, d_2, d_3 and 1 more: most", "dataset d_1: one", "other")
    ]


def test_check_says_only_what_differs_between_variations(tmp_path):
    config = varied(small_config(tmp_path, blind=True), {"mask.fsky": [0.4, 0.7]})
    assert list(understood(store_of(config, tmp_path), 1))[-5:-1] == [
        "dataset small_0.7: synthetic sky, 1 realisation(s), nside 32, frame G",
        "  mask.fsky: 0.7; otherwise as small_0.4",
        "  mask: the default, of 70% of the sky",
        "blind: no r and no BB will be shown",
    ]


def test_variations_of_files_share_what_they_can(tmp_path):
    config = {"datasets": {"d": write_dataset(tmp_path)}, "methods": ["NILC"], "needlets": {"peaks": [0, 12]}}
    (dataset,) = store_of(config, tmp_path).plan.datasets.values()
    vary = {"mask.fsky": [0.4, 0.7], "leave_out": [[], [list(dataset.channels)[1]]]}
    jobs = Counter(job.rule for job in store_of(varied(config, vary), tmp_path).jobs)
    assert [jobs[rule] for rule in ("transform", "screen", "solve", "mask")] == [len(dataset.channels), 2, 4, 4]


def test_sharing_changes_no_result(tmp_path):
    config = small_config(tmp_path, sky={"nside": 16}, methods=["NILC"], needlets={"peaks": [0, 12]}, a_lens=[0])
    grid = varied(config, {"depth_scale": [1, 2], "mask.fsky": [0.3, 0.8]})
    by_jobs = run_steps(grid | {"parallel": {"ensemble_from": 5}}, tmp_path / "jobs")
    jobs = Counter(job.rule for job in by_jobs.jobs)
    assert [jobs[rule] for rule in ("foregrounds", "mask", "solve", "recombine")] == [1, 2, 4, 4]
    in_memory = run_steps(grid, tmp_path / "memory")
    assert len(in_memory.jobs) == 1 + 2 + 4 + 4 + 2
    rows = read_summary(tmp_path / "jobs/summary.csv")
    assert_same_fits(rows, read_summary(tmp_path / "memory/summary.csv"))

    # The last variation, written out by hand, with the depths doubled in the table.
    table = tmp_path / "instrument.csv"
    header, *lines = (line.rsplit(",", 1) for line in table.read_text().splitlines())
    table.write_text("\n".join([",".join(header), *(f"{rest},{2 * float(depth)}" for rest, depth in lines)]))
    assert_same_fits(rows[3:], summary_of(varied(config, {}, mask={"fsky": 0.8}), tmp_path / "alone"))
    for name, share in (("small_1_0.3", 0.3), ("small_2_0.8", 0.8)):
        with in_memory.open(Job("mask", name)) as record:
            assert record["preview"].mean() == pytest.approx(share, abs=0.01)

    listed = read_table(tmp_path / "memory/variations.csv", ["depth_scale", "mask.fsky"])
    assert listed[1] == {"dataset": rows[1]["dataset"], "variation_of": "small", "depth_scale": 1, "mask.fsky": 0.8}
    assert f"{1e3 * rows[3]['r']:.3f} +- " in list(variations.lines(in_memory.plan, rows))[6]


@pytest.mark.slow
def test_the_report_compares_the_variations_in_one_figure(tmp_path):
    config = small_config(tmp_path, sky={"nside": 16}, methods=["NILC"], needlets={"peaks": [0, 12]}, a_lens=[0])
    run_steps(grid := varied(config, {"depth_scale": [1, 2]}), tmp_path / "out", "report")
    assert not planned_jobs(grid, tmp_path / "out", "all"), "the maps are older than their batches, but current"
    figures = tmp_path / "out/figures"
    assert {path.name for path in figures.iterdir() if path.is_dir()} == {"small", "small_1"}
    drawn = read_table(figures / "small/variations.csv", ["sigma_r", "bias"])
    rows = read_summary(tmp_path / "out/summary.csv")
    assert [(row["sigma_r"], row["bias"]) for row in drawn] == [(row["sigma_r"], row["r"]) for row in rows]
    assert f"{1e3 * rows[1]['r']:.3f} ± " in (page := (tmp_path / "out/report.html").read_text())
    assert "<td" in page and "&lt;td" not in page
