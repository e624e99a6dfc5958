"""The config becomes a plan, or one error that names every fault."""

import copy
import re
import runpy
from contextlib import suppress
from dataclasses import replace
from importlib.resources import files

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, SMALL_INSTRUMENT

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config import schema
from cmilc_hpc.config.load import load_config, validate
from cmilc_hpc.config.names import file_names
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.io.frequency_tables import read_sed
from cmilc_hpc.io.yaml_text import parse_yaml
from cmilc_hpc.sky.moments import MOMENTS, Pivots

SKY = "datasets: {a: {instrument: litebird, sky: {nside: 64}}}\n"


@pytest.fixture(scope="module", autouse=True)
def working_directory(tmp_path_factory):
    folder = tmp_path_factory.mktemp("config")
    (folder / "six.csv").write_text(SMALL_INSTRUMENT)
    (folder / "wide.csv").write_text(SMALL_INSTRUMENT.replace("30,40,10", "30,900,10"))
    (folder / "quiet.csv").write_text("freq_ghz,fwhm_arcmin,depth_p_uk_arcmin\n30,9,0\n90,9,0\n")
    (folder / "ame.txt").write_text("10 1\n30 0.5\n1000 1e-9\n")
    (folder / "short.txt").write_text("10 1\n100 0.01\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        yield


def plan_of(text):
    return make_plan(validate(parse_yaml(text, "c.yaml"), "c.yaml"))


def dataset_of(text):
    return next(iter(plan_of(text).datasets.values()))


@pytest.mark.parametrize(
    ("nside", "lmax", "peaks", "fit_lmax"),
    [(512, 600, (0, 25, 50, 100, 200, 300, 450), 450), (50, 100, (0, 25, 50), 100)],
)
def test_defaults_shrink_to_suit_the_maps(nside, lmax, peaks, fit_lmax):
    dataset = dataset_of(SKY.replace("64", str(nside)))
    assert (dataset.analysis.lmax, dataset.analysis.needlets.peaks, dataset.fit_lmax) == (lmax, peaks, fit_lmax)
    assert len(dataset.methods) == 13


def test_lmax_may_reach_its_limit_with_a_warning():
    (note,) = plan_of(SKY + "lmax: 191\nneedlets: {peaks: [0, 50, 191]}").notes
    assert "above 2 · nside = 128" in note


def test_default_methods_that_do_not_fit_share_one_note():
    (note,) = plan_of(SKY.replace("litebird", "six.csv")).notes
    assert note.startswith("dataset a: skipping cMILC09, cMILC10, cMILC11: ")


def test_a_config_as_people_type_it():
    typed = (
        SKY.replace("litebird", "LiteBIRD") + "Field: b\r\nA_LENS: 0,4\nneedlets:\t{ilc_bias: 1e-2} \t\nmethods: nilc"
    )
    assert plan_of(typed) == plan_of(SKY + "a_lens: [0.4]\nneedlets: {ilc_bias: 0.01}\nmethods: [NILC]")


SCALES = "methods:\n- name: x\n  base: NILC\n  scales:\n  - moments: dust\n    peaks: "


@pytest.mark.parametrize(
    ("key", "typed", "number", "listed"),
    [("a_lens: ", "0,1", "0.1", "[0, 1]"), ("a_lens: ", "1,0", "1", "[1, 0]"), (SCALES, "25,0", "25", "[25, 0]")],
)
def test_a_comma_with_two_readings_is_a_decimal_mark_with_a_warning(key, typed, number, listed):
    plan = plan_of(SKY + key + typed)
    (note,) = plan.notes
    assert f": {typed}` is read as the one number {number}" in note and f"Write {number} or {listed}." in note
    assert replace(plan, notes=()) == plan_of(SKY + key + number)
    assert not plan_of(SKY + key + listed).notes


@pytest.mark.parametrize(("typed", "number"), [("0,4", 0.4), ("0,25", 0.25), ("0,0", 0)])
def test_a_comma_with_one_reading_needs_no_warning(typed, number):
    plan = plan_of(f"{SKY}a_lens: {typed}")
    assert (plan.a_lens, plan.notes) == ((number,), ())


def test_later_files_and_overrides_change_earlier_ones(tmp_path):
    (tmp_path / "a").write_text(SKY + "lmax: 90\npivots: {beta_dust: 1.6, beta_sync: -2.9}")
    (tmp_path / "b").write_text("pivots: {beta_dust: 1.7}")
    config = load_config([tmp_path / "a", tmp_path / "b"], {"lmax": 80})
    assert (config.lmax, config.pivots.beta_dust, config.pivots.beta_sync) == (80, 1.7, -2.9)


FAULTS = [
    (SKY + "lamx: 9", "c.yaml: unknown key 'lamx'. Did you mean 'lmax'?"),
    (SKY.replace("nside", "nsides"), "datasets.a.sky: unknown key 'nsides'. Did you mean 'nside'?"),
    (SKY + "lmax: 90\nlmax: 80", "line 3: not valid YAML: the key 'lmax' is given twice"),
    (SKY + "lmax: 90\nLMAX: 80", "'lmax' is given twice"),
    (SKY + "needlets:\n\tpeaks: [0]", "Indent with spaces"),
    ("", "needs a `datasets:` section"),
    (SKY + "lmax: 1,000", "decimals or thousands"),
    (SKY + "fwhm_arcmin: true", "a number is needed"),
    (SKY + "lmax: 192", "nothing above 3 · nside − 1 = 191"),
    (SKY + "fwhm_arcmin: 1000", "leaves nothing at lmax"),
    (SKY + "needlets: {peaks: [0, 50, 25]}", "must rise"),
    (SKY + "needlets: {peaks: [0, 4, 50]}", "too few for the covariance of 15 channels"),
    (SKY + "spectra: {lmax: 200}", "above lmax = 128"),
    (SKY + "spectra: {edges: [2, 8, 5]}", "`edges` must rise"),
    (SKY + "spectra: {edges: [5, 8], lmin: 2}", "Remove `lmin`"),
    (SKY + "spectra: {edges: [2, 300]}", "spectra.edges reach 300, above lmax = 128"),
    (SKY + "spectra: {delta_ell: 200}", "too few whole bins"),
    (SKY + "a_lens: [1,0, 0,0]", "repeats a value"),
    (SKY + "a_lens: [0,4]", "found [0, 4]. Each should be less than or equal to 1. A comma ends a value"),
    (SKY + "a_lens: 1, 0.4", "Write a list as [1, 0.4]"),
    (SKY + "needlets:\n  peaks: 0,25", "needlets.peaks: found '0,25'. Write a list as [0, 25]"),
    (SKY + "needlets: {peaks: '0,25,50'}", "Write a list as [0, 25, 50]"),
    (SKY + SCALES + "50,100", "Write a list as [50, 100]"),
    (SKY + "pivots: {beta_dust: 1,6}", "pivots: unknown key '6'. A comma ends a value"),
    (SKY.replace("64", "64, beta_dust: '1.5,0.1'"), "sky.beta_dust: found '1.5,0.1'. Write a list as [1.5, 0.1]"),
    (SKY.replace("64", "64, beta_sync: [-3,1, 0,2]"), "not 4. A comma ends a value"),
    (SKY + "outdir: six.csv/out", "six.csv is a file"),
    (SKY + 'outdir: "C:\\temp"', "single quotes"),
    (SKY + "methods: [cMILC13]", "unknown method 'cMILC13'"),
    (SKY + "methods: [NILC, nilc]", "listed twice"),
    (SKY + "methods: [auto]", "from splits"),
    (SKY + "methods: [{name: x, pivots: {}}]", "needs `moments`"),
    (SKY + "methods: [{name: NILC, moments: dust}]", "is built in"),
    (SKY + "methods: [{name: x, moments: dust_bta}]", "Did you mean 'dust_beta'?"),
    (SKY + "methods: [{name: x, base: cMILC03, partial: {dust: 0.5}}]", "a moment is listed twice"),
    (SKY + "methods: [{name: x, base: NILC, scales: [{peaks: 450}]}]", "no scale peaks at [450]"),
    (SKY + "methods: [{name: x, base: NILC, scales: [{moments: dust}]}]", "either `peaks` or `peak_below`"),
    (SKY + "seds: {dust: ame.txt}", "name of a built-in moment"),
    (SKY + "seds: {s: absent.txt}\nmethods: [{name: x, moments: s}]", "absent.txt: no such file"),
    (SKY + "seds: {s: short.txt}\nmethods: [{name: x, moments: s}]", "scale 0 (peak at l = 0) need 40 to 402 GHz"),
    (
        SKY.replace("litebird", "wide.csv") + "methods: cMILC08",
        "6 constraints, but scale 1 (peak at l = 25) has only 5",
    ),
    (SKY.replace("litebird", "litebrid"), "Did you mean 'litebird'?"),
    (SKY.replace("litebird", "quiet.csv"), "noise-free sky is singular"),
    (SKY.replace("64", "16384"), "less than or equal to 8192"),
    (SKY.replace("64", "64, beta_dust: 1.5"), "sky.beta_dust: found 1.5, but a list of two"),
    (SKY.replace("64", "64, presets: d1"), "no use for sky.presets"),
    (SKY.replace("sky:", "frame: supergalactic, sky:"), "Set it to G or C or E"),
    (SKY.replace("sky:", "unit: volts, sky:"), "'volts' is not a known unit"),
    (SKY + f"methods: [{'NILC, ' * 501}]", "methods: 501 entries are past the limit of 500"),
    (SKY + f"a_lens: [{'0.5, ' * 101}]", "a_lens: 101 entries are past the limit of 100"),
    ("datasets: {a: {instrument: pico}}", "either `maps`"),
    ("datasets: {a: {instrument: pico, maps: {total: 'm_{nu}.fits'}}}", "{nu} means nothing"),
    ("datasets: {a: {instrument: pico, maps: {total: 'm_{freq:s}.fits'}}}", "is not a format"),
    ("datasets: {a: {instrument: pico, maps: {total: [a, b]}}}", "2 files are listed for 21 channels"),
]


@pytest.mark.parametrize(("text", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_one_fault_gives_one_line(text, message):
    with pytest.raises(CmilcError, match=re.escape(message)) as caught:
        plan_of(text)
    assert len(str(caught.value).splitlines()) == 1


@pytest.mark.parametrize(
    "text",
    [
        "datasets: {a: {instrument: pico, sky: {nside: two}, masks: m}}\nmethod: NILC",
        "datasets: {a: {instrument: nothing, sky: {}}, b: {instrument: pico, sky: {}, mask: m}}\nmethods: [NILC, x]",
    ],
)
def test_all_faults_come_at_once(text):
    with pytest.raises(CmilcError) as caught:
        plan_of(text)
    assert len(str(caught.value).splitlines()) == 3


@pytest.mark.parametrize("text", ["GHz;RJ\n30,0;0,5\n10,0;1,0\n", "brightness,freq_ghz\n1,10\n0.5,30\n"])
def test_forms_of_a_spectrum(text, tmp_path):
    (tmp_path / "sed").write_text(text)
    sed = read_sed("own", str(tmp_path / "sed"))
    assert (sed.freq_ghz, sed.sed_rj) == ((10, 30), (1, 0.5))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n2\n", "the table has 1"),
        ("10 1\n10 2\n", "each listed once"),
        ("10 0\n20 0\n", "zero in every row"),
        ("GHz,MJy/sr\n10,1\n20,2\n", "headed 'MJy/sr'"),
    ],
)
def test_faulty_spectra(text, message, tmp_path):
    (tmp_path / "sed").write_text(text)
    with pytest.raises(CmilcError, match=message):
        read_sed("own", str(tmp_path / "sed"))


def test_the_documented_methods():
    page = (ROOT / "docs/config.md").read_text()
    tuned = dataset_of(re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)[1]).methods["tuned"].scales
    assert [scale.moments for scale in tuned] == 2 * [("sync", "dust", "sync_beta")] + 3 * [("sync", "dust")]
    assert [scale.partial for scale in tuned] == 4 * [(("dust_beta", 0.5),)] + [()]
    assert {scale.pivots for scale in tuned} == {Pivots(beta_dust=1.55)}
    assert all(f"`{moment}`" in page for moment in MOMENTS)


def test_the_generated_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts/make_config_reference.py"))
    for name in script["PAGES"]:
        page = (ROOT / "docs" / name).read_text()
        assert script["GENERATED"].search(page)
        assert page == script["page"](name), "run scripts/make_config_reference.py"


def test_the_starter_is_sound_and_so_are_its_comments():
    starter = (files("cmilc_hpc") / "data/starter.yaml").read_text()
    assert not plan_of(starter).notes
    uncommented = re.sub(r"(?m)^( *)# ( *[a-z_]+:)", r"\1\2", starter)
    assert validate(parse_yaml(uncommented, "starter"), "starter").datasets["mine"].maps.splits


@given(st.lists(st.text(min_size=1) | st.sampled_from(["a", "A", "a b", "a_b", "..", "logs"]), unique=True))
def test_file_names_are_safe_and_distinct(names):
    safe = file_names(names)
    assert len({name.lower() for name in safe} - {"logs"}) == len(names)
    assert all(re.fullmatch(r"[A-Za-z0-9][\w.-]*", name, re.ASCII) for name in safe)


FULL = yaml.safe_load("""
outdir: out
datasets:
  a: {instrument: six.csv, sky: {nside: 16, model: synthetic, beta_dust: [1.5, 0.1]}, frame: C, pixel_window: false}
  b: {instrument: six.csv, sky: {nside: 32, splits: true}, realisations: 2}
methods: [NILC, {name: x, base: cMILC01, partial: {ame: 0.5}, scales: [{peak_below: 9, moments: [dust]}]}]
seds: {ame: ame.txt}
needlets: {peaks: [0, 20]}
spectra: {lmin: 2, delta_ell: 8}
pivots: {beta_dust: 1.5}
a_lens: [1]
""")
SECTIONS = [one for one in vars(schema).values() if isinstance(one, type) and issubclass(one, schema.Section)]
KEYS = st.sampled_from(sorted({key for section in SECTIONS for key in section.model_fields}))
WORDS = [
    "auto",
    "maps",
    "pysm",
    "T",
    "pico",
    "dust",
    "{freq:c}",
    "{name:d}",
    "{freq:9999d}",
    "~/",
    ".",
    "x" * 5000,
    "nan",
]
SCALARS = (
    st.none() | st.booleans() | st.integers(-2, 70) | st.integers() | st.floats() | st.text() | st.sampled_from(WORDS)
)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=2), max_leaves=4
)


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def test_the_config_that_is_mutated_is_sound():
    assert len(make_plan(validate(FULL, "full")).datasets) == 2


@settings(max_examples=300)
@given(place=st.integers(0, len(list(places(FULL))) - 1), key=st.none() | KEYS, value=SCALARS | VALUES)
def test_any_change_gives_a_plan_or_a_clear_error(place, key, value):
    config = copy.deepcopy(FULL)
    node, old = list(places(config))[place]
    node[key if key and isinstance(node, dict) else old] = value
    with suppress(CmilcError):
        assert all(dataset.methods for dataset in make_plan(validate(config, "full")).datasets.values())


PIECES = [
    *"{}[]:,-?&*!|>'\"#%\t\n ",
    "a",
    "<<",
    "!!int ",
    "!!set ",
    "!!bool ",
    "!!timestamp ",
    "!!map ",
    "&x ",
    "*x",
    "---",
]


@settings(max_examples=300)
@given(st.integers(0, len(SKY)), st.text() | st.lists(st.sampled_from(PIECES)).map("".join))
def test_any_text_gives_a_plan_or_a_clear_error(place, inserted):
    with suppress(CmilcError):
        assert plan_of(SKY[:place] + inserted + SKY[place:]).datasets
