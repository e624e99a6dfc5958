"""A stamp changes whenever its result does, and the store and the rules agree on what there is."""

import copy
import json
import typing

import h5py
import healpy as hp
import numpy as np
import pytest
from channel_files import Sky, as_sacc, write_suite
from healpix_files import save
from healpix_files import table as fits_table
from sky_files import galactic_mask, pixels_of, sky, write, write_dataset
from support import planned_jobs, run_steps, small_config, step_words, store_of

from cmilc_hpc import CmilcError
from cmilc_hpc.config.entries import FileConfig
from cmilc_hpc.config.schema import Config, Section
from cmilc_hpc.io.maps import read_cards
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.sky.cmb import PAIRS, theory
from cmilc_hpc.workflow.edges import PlannedJob
from cmilc_hpc.workflow.execute import parse_job
from cmilc_hpc.workflow.stages import STAGES

SKY = {
    "datasets": {"d": {"instrument": "three.csv", "sky": {"nside": 8, "splits": True}, "footprint": "north.fits"}},
    "methods": ["NILC", {"name": "own", "moments": ["ame"], "scales": [{"peak_below": 5, "moments": ["dust"]}]}],
    "seds": {"ame": "ame.txt"},
    "needlets": {"peaks": [0, 12]},
    "spectra": {"delta_ell": 5},
}
MAPS = {name: f"bare/{name}_{{freq:03.0f}}.fits" for name in ("total", "foregrounds", "noise")}
BASES = {
    "sky": SKY,
    "based": SKY | {"methods": [{"name": "own", "base": "NILC"}]},
    "layers": SKY | {"datasets": {"d": {"instrument": "three.csv", "sky": {"nside": 8, "model": "line_of_sight"}}}},
    "pysm": SKY | {"datasets": {"d": {"instrument": "three.csv", "sky": {"nside": 8, "model": "pysm"}}}},
    "own": SKY
    | {
        "datasets": {
            "d": {
                "instrument": "three.csv",
                "sky": {"nside": 8, "model": "maps", "foregrounds": "total_{freq:03.0f}.fits"},
            }
        }
    },
    "many": SKY | {"datasets": {"d": {"instrument": "three.csv", "sky": {"nside": 8}, "realisations": {"count": 4}}}},
    "files": SKY
    | {"datasets": {"d": {"instrument": "three.csv", "maps": MAPS, "unit": "uK_CMB", "ordering": "RING"}}, "lmax": 16},
}
SPLITS = ["bare/a_{freq:03.0f}.fits", "bare/b_{freq:03.0f}.fits"]
BASES["delensed"] = copy.deepcopy(BASES["files"])
BASES["delensed"]["datasets"]["d"]["maps"] |= {"splits": SPLITS, "lensing_template": "bare/total_100.fits"}
BASES["unchecked"] = copy.deepcopy(BASES["files"])
BASES["unchecked"]["datasets"]["d"]["check_levels"] = False
BASES["overruled"] = copy.deepcopy(BASES["unchecked"])
BASES["overruled"]["datasets"]["d"]["overrule"] = {"polarisation_convention": "IAU"}
BASES["masked"], BASES["stacked"], BASES["five"] = (copy.deepcopy(SKY) for _ in range(3))
BASES["masked"]["datasets"]["d"] |= {"mask": {"file": "halves.fits"}, "frame": "G"}
BASES["stacked"]["datasets"]["d"] |= {"mask": {"file": "halves.npy", "index": 0, "ordering": "RING"}}
BASES["stacked"]["datasets"]["d"]["footprint"] = {"file": "mask.fits"}
BASES["five"]["datasets"]["d"] |= {"instrument": "five.csv", "leave_out": [60]}
OTHER = {name: pattern.replace("bare/", "other/") for name, pattern in MAPS.items()}
NOISES = [OTHER["noise"], "other/half_{freq:03.0f}.fits"]
BASES["summed"], BASES["lent"] = copy.deepcopy(BASES["unchecked"]), copy.deepcopy(BASES["files"])
BASES["summed"]["datasets"]["d"]["maps"] = {"cmb": MAPS["total"], "noise": MAPS["noise"]}
BASES["lent"]["datasets"]["lender"] = BASES["files"]["datasets"]["d"] | {"maps": {"total": SPLITS[0]}}
BASES["compared"] = copy.deepcopy(BASES["many"])
BASES["compared"]["datasets"]["suite"] = BASES["many"]["datasets"]["d"] | {"realisations": 9}
BASES["compared"]["datasets"]["d"]["realisations"] = 1
BASES["layers"]["datasets"]["d"] |= {"unit": "uK_CMB", "ordering": "RING"}
BASES["theory"] = SKY | {"theory": {"tensor": "tensor.txt"}}
BASES |= {shape: SKY | {"needlets": {"shape": shape}, "lmax": 20} for shape in ("gaussian", "harmonic")}
BASES["mexican"] = SKY | {"needlets": {"shape": "mexican", "merge": [0, 9]}}
BASES["crossed"] = SKY | {"methods": [{"name": "own", "cross": ["NILC", "cMILC01"]}]}
BASES["robust"] = BASES["delensed"] | {"methods": ["robust"], "lmax": 20}
BASES["uncertain"] = SKY | {"datasets": {"d": SKY["datasets"]["d"] | {"instrument": "uncertain.csv"}}}
BASES["gnilc"] = SKY | {"methods": [{"name": "own", "base": "GNILC"}]}
BASES["clusters"] = BASES["layers"] | {"methods": [{"name": "own", "base": "MCNILC"}]}
BASES["cib"] = SKY | {"methods": [{"name": "own", "moments": ["cib"], "scales": [{"peak_below": 5}]}]}
BASES["spectra"] = SKY | {"datasets": {"d": {"bandpowers": {"signal": "signal_0.fits", "noise": "noise.fits"}}}}
# For every key of the config: a config that it matters to, and another value.
CHANGES = {
    "a_lens": ("sky", [0.3]),
    "blind": ("sky", True),
    "field": ("sky", "E"),
    "fwhm_arcmin": ("sky", 90),
    "lmax": ("sky", 14),
    "seds": ("sky", {"ame": "steep.txt"}),
    "theory.lensed": ("sky", "lensed.txt"),
    "theory.tensor": ("files", "tensor.txt"),
    "theory.tensor_r": ("theory", 1.2),
    "precision": ("sky", "single"),
    "iterations": ("sky", 1),
    "methods.name": ("sky", "renamed"),
    "methods.base": ("based", "cMILC01"),
    "methods.moments": ("sky", ["sync"]),
    "methods.partial": ("sky", {"sync": 0.5}),
    "methods.pivots.beta_sync": ("sky", -2.5),
    "methods.pivots.beta_dust": ("sky", 1.8),
    "methods.pivots.temp_dust_k": ("sky", 12),
    "methods.local_pivots": ("sky", True),
    "methods.cross": ("crossed", ["NILC", "cMILC02"]),
    "methods.keep": ("sky", "tsz"),
    "methods.channels": ("gnilc", [30]),
    "methods.tracer": ("clusters", "halves.fits"),
    "methods.tracer_ghz": ("clusters", [340, 30]),
    "methods.clusters": ("clusters", 2),
    **{
        f"{place}pivots.{name}": ("cib", value)
        for place in ("", "methods.", "methods.scales.")
        for name, value in (("beta_cib", 1.2), ("temp_cib_k", 20))
    },
    "methods.ilc_bias": ("sky", 0.1),
    "methods.masked_weight": ("sky", 0.1),
    "methods.scales.peak_below": ("sky", 15),
    "methods.scales.peaks": ("sky", [12]),
    "methods.scales.moments": ("sky", ["sync"]),
    "methods.scales.partial": ("sky", {"sync": 0.5}),
    "methods.scales.pivots.beta_sync": ("sky", -2.5),
    "methods.scales.pivots.beta_dust": ("sky", 1.8),
    "methods.scales.pivots.temp_dust_k": ("sky", 12),
    "methods.scales.ilc_bias": ("sky", 0.1),
    "methods.scales.masked_weight": ("sky", 0.1),
    "needlets.peaks": ("sky", [0, 5, 12]),
    "needlets.shape": ("gaussian", "mexican"),
    "needlets.fwhm_arcmin": ("gaussian", [700]),
    "needlets.dilation": ("mexican", 1.301),
    "needlets.merge": ("mexican", [0, 10]),
    "needlets.edges": ("harmonic", [0, 10]),
    "needlets.ilc_bias": ("sky", 0.1),
    "pivots.beta_sync": ("sky", -2.5),
    "pivots.beta_dust": ("sky", 1.8),
    "pivots.temp_dust_k": ("sky", 12),
    "spectra.lmin": ("sky", 6),
    "spectra.lmax": ("sky", 10),
    "spectra.delta_ell": ("sky", 7),
    "spectra.edges": ("sky", [2, 6]),
    "data_likelihood.lensing": ("sky", 0.5),
    "data_likelihood.marginalise_lensing": ("sky", True),
    "outputs.residual_maps": ("sky", True),
    "outputs.ensemble_maps": ("many", 2),
    "outputs.channel_spectra": ("sky", True),
    "datasets.bandpowers.signal": ("spectra", "signal_1.fits"),
    "datasets.bandpowers.noise": ("spectra", "wider.fits"),
    "datasets.bandpowers.covariance": ("spectra", "wider.fits"),
    "parallel.ensemble_from": ("many", 5),
    "parallel.batch": ("many", 3),
    "datasets.instrument": ("sky", "deeper.csv"),
    "datasets.realisations.count": ("many", 5),
    "datasets.realisations.first": ("many", 2),
    "datasets.true_r": ("files", 0.5),
    "datasets.true_lensing": ("delensed", 0.5),
    "datasets.keep_weights": ("files", True),
    "datasets.weights_from": ("lent", "lender"),
    "datasets.simulations": ("compared", "suite"),
    "datasets.maps.cmb": ("summed", OTHER["total"]),
    "datasets.maps.noise_splits": ("summed", NOISES),
    "datasets.sky.noise": ("layers", MAPS["noise"]),
    "datasets.sky.noise_splits": ("layers", NOISES),
    "datasets.mask": ("sky", "mask.fits"),
    "datasets.mask.file": ("masked", "mask.fits"),
    "datasets.mask.fsky": ("masked", 0.6),
    "datasets.stability": ("robust", True),
    "datasets.sky.draw_errors": ("uncertain", False),
    "datasets.depth_scale": ("sky", 0.7),
    "datasets.vary": ("sky", {"depth_scale": [0.7, 1]}),
    "datasets.mask.hdu": ("masked", 2),
    "datasets.mask.key": ("masked", 2),
    "datasets.mask.column": ("masked", "SOUTH"),
    "datasets.mask.columns": ("masked", ["SOUTH"]),
    "datasets.mask.index": ("stacked", 1),
    "datasets.mask.frame": ("masked", "C"),
    "datasets.mask.ordering": ("stacked", "NESTED"),
    "datasets.mask.apodise_deg": ("masked", 20),
    "datasets.footprint": ("sky", "mask.fits"),
    "datasets.footprint.channels": ("stacked", [100]),
    "datasets.leave_out": ("five", []),
    "datasets.split_weights": ("delensed", [0.48, 0.52]),
    "datasets.pixel_window": ("files", True),
    "datasets.unit": ("files", "uK_RJ"),
    "datasets.ordering": ("unchecked", "NESTED"),
    "datasets.frame": ("layers", "C"),
    "datasets.polarisation_convention": ("files", "IAU"),
    "datasets.columns": ("files", ["TEMPERATURE", "U_POLARISATION"]),
    "datasets.overrule.channels": ("overruled", ["100"]),
    "datasets.overrule.unit": ("overruled", "uK_RJ"),
    "datasets.overrule.ordering": ("overruled", "NESTED"),
    "datasets.overrule.frame": ("overruled", "C"),
    "datasets.overrule.polarisation_convention": ("overruled", "COSMO"),
    "datasets.check_levels": ("files", False),
    "datasets.maps.total": ("files", OTHER["total"]),
    "datasets.maps.foregrounds": ("files", OTHER["foregrounds"]),
    "datasets.maps.noise": ("files", OTHER["noise"]),
    "datasets.maps.splits": ("files", SPLITS),
    "datasets.maps.lensing_template": ("delensed", "bare/noise_100.fits"),
    "datasets.sky.model": ("sky", "line_of_sight"),
    "datasets.sky.nside": ("sky", 12),
    "datasets.sky.r": ("sky", 0.1),
    "datasets.sky.seed": ("sky", 2),
    "datasets.sky.lensing": ("sky", 0.5),
    "datasets.sky.splits": ("sky", 3),
    "datasets.sky.lensing_template": ("sky", True),
    "datasets.sky.galaxy_seed": ("sky", 1),
    "datasets.sky.beta_dust": ("sky", [1.6, 0.1]),
    "datasets.sky.temp_dust_k": ("sky", [18, 1]),
    "datasets.sky.beta_sync": ("sky", [-2.8, 0.1]),
    "datasets.sky.layers": ("layers", 2),
    "datasets.sky.presets": ("pysm", ["d1"]),
    "datasets.sky.foregrounds": ("own", "foregrounds_{freq:03.0f}.fits"),
}
# These say where and how the work is done, and must leave every stamp alone.
HARMLESS = {
    "outdir": "elsewhere",
    "outputs.keep_needlets": False,
    "outputs.pdf_figures": True,
    "parallel.solve_ranks": 3,
    "parallel.ranks_per_node": 2,
}


def keys_of(annotation, prefix=""):
    if isinstance(annotation, type) and issubclass(annotation, Section):
        for name, field in annotation.model_fields.items():
            # The keys that name a file are the same everywhere, and are tried on the mask.
            if issubclass(annotation, FileConfig) and prefix != "datasets.mask.":
                yield prefix + name if (prefix, name) == ("datasets.footprint.", "channels") else prefix[:-1]
                continue
            yield from list(keys_of(field.annotation, f"{prefix}{name}.")) or [prefix + name]
    for inner in typing.get_args(annotation):
        yield from keys_of(inner, prefix)


def changed(config, key, value):
    config = node = copy.deepcopy(config)
    *sections, last = key.split(".")
    for name in sections:
        node = node.setdefault(name, {})
        node = node["d"] if name == "datasets" else node[-1] if isinstance(node, list) else node
    if key == "methods.scales.peaks":
        del node["peak_below"]
    node[last] = value
    return config


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("stamps"), np.random.default_rng(0)
    write_dataset(folder)
    write_suite(folder, spectra := Sky(freq_ghz=(39, 93, 145, 280)), 2)
    as_sacc(spectra, Sky(f_sky=0.2, freq_ghz=spectra.freq_ghz).mean()).save_fits(str(folder / "wider.fits"))
    table = "freq_ghz,fwhm_arcmin,depth_p_uk_arcmin\n30,70,10\n100,50,3\n220,35,5\n340,30,9\n"
    texts = {"three.csv": table, "deeper.csv": table.replace(",3\n", ",2\n"), "five.csv": table + "60,60,5\n"}
    for name, error in (("uncertain.csv", 0.01), ("worse.csv", 0.02)):
        texts[name] = table.replace("uk_arcmin", "uk_arcmin,gain_error").replace(",3\n", f",3,{error}\n")
    for kind, name in enumerate(("lensed.txt", "tensor.txt")):
        np.savetxt(folder / name, np.array([np.arange(400), *(1.1 * theory(pair, 399)[kind] for pair in PAIRS)]).T)
    height = hp.pix2vec(8, np.arange(768))[2]
    np.save(folder / "halves.npy", halves := np.array([height > -0.3, height < 0.3], np.float32))
    tables = (fits_table(dict(zip(("NORTH", "SOUTH"), one, strict=True))) for one in (halves, halves[::-1]))
    save(folder / "halves.fits", *tables)
    for name, text in (texts | {"ame.txt": "10 1\n1000 1e-9\n", "steep.txt": "10 1\n1000 1e-7\n"}).items():
        (folder / name).write_text(text)
    write(folder / "north.fits", 1.0 * (hp.pix2vec(8, np.arange(768))[2] > 0), column_units=None)
    for kind in ("bare", "other"):
        (folder / kind).mkdir()
        for row, freq in ((0, 30), (2, 100), (4, 220), (5, 340)):
            maps = {name: pixels_of(alm[row]) * (1.001 if kind == "other" else 1) for name, alm in sky().items()}
            half = rng.normal(0, 0.05, maps["total"].shape)
            for name, values in (maps | {"a": maps["total"] + half, "b": maps["total"] - half, "half": half}).items():
                header = [("ORDERING", "UNKNOWN")]
                write(folder / kind / f"{name}_{freq:03}.fits", values, column_units=None, extra_header=header)
    return folder


def contents(store):
    """Return what each job wrote, and what marks it as current."""
    found = {}
    for job in store.jobs[:-1]:
        path = store.output(job)
        if path.suffix == ".h5":
            with h5py.File(path) as file:
                arrays = []
                file.visititems(
                    lambda name, item, to=arrays: to.append(
                        (name, item[()].tobytes() if isinstance(item, h5py.Dataset) else b"")
                    )
                )
                content = arrays, file.attrs["details"]
        else:
            content = path.read_text(), json.loads(path.with_suffix(".json").read_text())["warnings"]
        found[job] = content, (store.stamp(job), STAGES[job.rule].holds(PlannedJob(store.plan, job)))
        if job.rule == "recombine":
            cards = read_cards(store.map_path(job))
            found[job, "map"] = (
                hp.read_map(store.map_path(job), field=None).tobytes(),
                (cards["STAMP"], cards["TFIELDS"]),
            )
    return found


@pytest.fixture(scope="module")
def before(inputs):
    cached = {}
    return lambda base: cached.get(base) or cached.setdefault(base, contents(run_steps(BASES[base], inputs / base)))


def test_every_key_is_tried():
    assert {*CHANGES, *HARMLESS} == {*keys_of(Config), "datasets.mask"}


# Some keys again, where they reach other code: in a list of fields, and with a solver that needs E beside B.
BASES["fields"] = BASES["unchecked"] | {"field": ["T", "B"]}
FURTHER = [("field", "sky", ["B"]), ("field", "fields", ["T", "E", "B"]), ("methods.base", "based", "PILC")]
FURTHER += [("datasets.maps.noise", "fields", OTHER["noise"]), ("datasets.mask", "fields", "mask.fits")]
FURTHER += [("pivots.beta_dust", "robust", 1.8), ("datasets.maps.lensing_template", "robust", "bare/noise_100.fits")]
FURTHER += [("datasets.mask", "robust", "mask.fits"), ("spectra.lmin", "robust", 4)]
FURTHER += [("spectra.lmax", "spectra", 100), ("seds", "spectra", {"ame": "steep.txt"})]
FURTHER += [("theory.tensor", "spectra", "tensor.txt"), ("data_likelihood.lensing", "spectra", 0.5)]
FURTHER += [("datasets.instrument", "robust", "uncertain.csv"), ("datasets.instrument", "uncertain", "worse.csv")]


@pytest.mark.slow
@pytest.mark.parametrize(("key", "base", "value"), [*((key, *one) for key, one in CHANGES.items()), *FURTHER], ids=str)
def test_whatever_a_key_changes_gets_another_stamp(key, base, value, inputs, before, tmp_path, monkeypatch, request):
    if base == "pysm":
        monkeypatch.setenv("PYSM_LOCAL_DATA", str(request.getfixturevalue("shared") / "data/pysm_d1s1"))
    monkeypatch.chdir(inputs)
    old, new = before(base), contents(run_steps(changed(BASES[base], key, value), tmp_path))
    assert old != new, "the change must matter, or this shows nothing"
    assert not [job for job in old.keys() & new.keys() if old[job][0] != new[job][0] and old[job][1] == new[job][1]]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *HARMLESS.items(),
        ("precision", "double"),
        ("lmax", 16),
        ("datasets.sky.r", 0),
        ("datasets.footprint", "./north.fits"),
        ("datasets.frame", "Galactic"),
    ],
)
def test_a_change_of_no_meaning_leaves_the_stamps_alone(key, value, inputs, monkeypatch):
    monkeypatch.chdir(inputs)
    stores = [store_of(config, "out") for config in (SKY, changed(SKY, key, value))]
    assert stores[0].stamp(Job("summary")) == stores[1].stamp(Job("summary"))


@pytest.mark.slow
def test_the_store_and_the_rules_agree(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(inputs)
    config = changed(SKY, "methods.masked_weight", 0.5) | {"lmax": 16, "parallel": {"batch": 3}}
    config["datasets"] = {name: base["datasets"]["d"] for name, base in BASES.items()}
    config["datasets"]["compared"] = config["datasets"]["compared"] | {"simulations": "suite"}
    config["datasets"]["suite"] = BASES["compared"]["datasets"]["suite"]
    store, planned = store_of(config, tmp_path), {}
    for one in planned_jobs(config, tmp_path, "report"):
        planned[job := parse_job(step_words(one))] = one
        assert list(one.log) == [str(store.log(job))]
        assert any(path.split()[0] == str(store.output(job)) for path in one.output)
    assert sorted(planned, key=str) == sorted(store.jobs, key=str)
    makers = {str(store.output(job)): job for job in planned}
    for job, one in planned.items():
        # A method's result does not depend on the others that were solved with it, nor on the batch that it was in.
        needed = (makers[path] for path in one.input if path in makers)
        for maker in (maker for maker in needed if maker.rule not in ("solve", "ensemble", "summary")):
            assert store.parameters(maker).sections.keys() <= store.parameters(job).sections.keys(), (job, maker)


def test_the_warning_about_a_small_patch_follows_the_needlets(tmp_path):
    config = small_config(tmp_path, sky={"nside": 16}, methods=["NILC"], spectra={"lmin": 12})
    write(tmp_path / "patch.fits", galactic_mask() * (hp.pix2vec(32, np.arange(12 * 32**2))[2] > 0), column_units=None)
    config["datasets"]["small"]["footprint"] = str(tmp_path / "patch.fits")
    for peak, warned in ((14, True), (30, False)):
        run_steps(config | {"needlets": {"peaks": [0, peak]}}, tmp_path / "out")
        assert ("so few modes" in (tmp_path / "out/summary.json").read_text()) == warned


def test_only_a_line_within_a_band_is_marked_as_sharp(tmp_path):
    config = small_config(tmp_path, methods=[{"name": "own", "moments": "co"}], seds={"co": str(tmp_path / "co.txt")})
    (tmp_path / "co.txt").write_text("10 0\n109 0\n110 1\n111 0\n1000 0\n")
    with pytest.raises(CmilcError, match=r"own nulls 'co', which is zero in every channel.*give the channels a band"):
        store_of(config, tmp_path)
    config["datasets"]["small"]["instrument"] = "litebird_ptep"
    for table, sharp in (((tmp_path / "co.txt").read_text(), True), ("10 1\n1000 1e-6\n", False)):
        (tmp_path / "co.txt").write_text(table)
        settings = store_of(config, tmp_path).provenance(Job("recombine", "small", 0, "own"))
        assert ('"sharp"' in json.dumps(settings)) == sharp
