"""The function for notebooks gives the workflow's maps, and refuses bad arrays clearly."""

import pickle
import re
import sys

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sky_files import (
    DEPTHS,
    FREQS,
    FWHMS,
    config_of,
    galactic_mask,
    gaussian,
    pixels_of,
    sky,
    write,
    write_dataset,
)
from support import ROOT, command, run_steps, small_config

from cmilc_hpc import CmilcError, open_results, separate

INSTRUMENT = {"freq_ghz": FREQS, "fwhm_arcmin": FWHMS}
OWN = {"name": "own", "base": "cMILC03", "masked_weight": 0.1, "scales": [{"peaks": 30, "partial": {"dust_beta": 0.5}}]}


@pytest.fixture(scope="module")
def arrays():
    return {name: np.array([pixels_of(alm) for alm in channels], np.float32) for name, channels in sky().items()}


@pytest.mark.parametrize("field", ["B", "E", "T"])
def test_the_maps_equal_the_workflows(field, arrays, tmp_path):
    settings = {"methods": ["NILC", OWN], "field": field, "fwhm_arcmin": 90, "lmax": 50, "pivots": {"beta_dust": 1.6}}
    needlets = {"peaks": [0, 30], "ilc_bias": 0.01}
    run_steps(
        config_of(write_dataset(tmp_path), **settings, needlets=needlets, outputs={"residual_maps": True}), tmp_path
    )
    order, rows = [3, 0, 5, 1, 4, 2], {"B": slice(None), "E": slice(1, None), "T": 0}[field]
    total, foregrounds, noise = (values[order][:, rows].astype(float) for values in arrays.values())
    instrument = {name: np.array(values)[order] for name, values in INSTRUMENT.items()}
    result = separate(
        total, instrument, foregrounds=foregrounds, noise=noise, mask=galactic_mask(), **settings, **needlets
    )
    assert_array_equal(total, arrays["total"][order][:, rows])
    for method in ("NILC", "own"):
        expected = hp.read_map(tmp_path / f"mine/0000/maps/{method}.fits", field=None)
        for found, column in zip(result.maps[method].values(), expected, strict=True):
            assert_allclose(found, column, atol=1e-5 * column.std())


def test_the_dict_takes_out_known_gains_and_angles(arrays):
    gains, angles = [1, 1, 1.05, 1, 1, 1], [0, 0, 2, 0, 0, -1]
    stokes = arrays["total"][:, 1:]
    spoilt = ([1, 1j] @ stokes) * (gains * np.exp(2j * np.radians(angles)))[:, None]
    instrument = INSTRUMENT | {"map_gain": gains, "map_angle_deg": angles}
    expected, found = (
        separate(maps, one, methods="NILC", fwhm_arcmin=90).maps["NILC"]["total"]
        for maps, one in ((stokes, INSTRUMENT), (np.stack([spoilt.real, spoilt.imag], axis=1), instrument))
    )
    assert_allclose(found, expected, atol=1e-3 * expected.std())
    for wrong in ({"map_gain": [1, 1]}, {"map_gain": [0] * 6}, {"map_angle_deg": [np.nan] * 6}, {"gain": gains}):
        with pytest.raises(CmilcError, match="`instrument` .*map_gain"):
            separate(stokes, INSTRUMENT | wrong)


def test_defaults_shrink_with_one_warning(arrays, tmp_path):
    table = write_dataset(tmp_path, components={"total": sky()["total"]})["instrument"]
    with pytest.warns(UserWarning, match="skipping cMILC09, cMILC10, cMILC11:") as caught:
        result = separate(arrays["total"], table)
    assert (len(caught), len(result.maps), result.lmax, result.peaks) == (1, 10, 64, (0, 25, 50))


def test_a_method_that_fails_leaves_the_others(arrays):
    hopeless = {"name": "hopeless", "moments": "dust", "pivots": {"temp_dust_k": 1e-5}}
    with pytest.warns(UserWarning, match="hopeless failed"):
        result = separate(arrays["total"], INSTRUMENT, methods=[hopeless, "nilc"], lmax=np.int64(20))
    assert (list(result.maps), list(result.failed)) == (["NILC"], ["hopeless"])


def with_pixel(maps, value):
    maps = maps.copy()
    maps[2, :, 7] = value
    return maps


@pytest.mark.parametrize("mark", [np.nan, 0, hp.UNSEEN, "masked"])
def test_a_missing_pixel_is_filled_with_a_warning(mark, arrays):
    maps = arrays["total"]
    spoilt = np.ma.masked_equal(with_pixel(maps, 77), 77) if mark == "masked" else with_pixel(maps, mark)
    with pytest.warns(UserWarning, match=r"`maps\[2\]`.* has 1 .*filled"):
        found = separate(spoilt, INSTRUMENT, methods="NILC").maps["NILC"]["total"]
    expected = separate(maps, INSTRUMENT, methods="NILC").maps["NILC"]["total"]
    assert np.median(np.abs(found - expected)) < 0.02 * expected.std()


def assert_same_table(found, expected):
    assert found.colnames == [name for name in expected.colnames if name not in ("dataset", "realisation", "map")]
    assert len(found) == len(expected) > 0
    for name in found.colnames:
        if found[name].dtype.kind == "f":
            assert_allclose(found[name], expected[name], rtol=1e-5, atol=1e-12, err_msg=name)
        else:
            assert list(found[name]) == list(expected[name])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", ["default mask", "patch", "fields"])
def test_the_tables_equal_the_workflows(case, arrays, tmp_path):
    rng, height = np.random.default_rng(1), hp.pix2vec(32, np.arange(12 * 32**2))[2]
    half = np.array([pixels_of(gaussian(rng, np.radians(depth / 60) ** 2)) for depth in DEPTHS], np.float32)
    given = {"splits": [arrays["total"] + half * 2**0.5, arrays["total"] - half / 2**0.5], "split_weights": [1, 2]}
    dataset = write_dataset(tmp_path, split_weights=given["split_weights"])
    for number, split in enumerate(given["splits"]):
        for freq, maps in zip(FREQS, split, strict=True):
            write(tmp_path / f"{number}_{freq}.fits", maps)
    dataset["maps"] |= {"total": None, "splits": [str(tmp_path / f"{n}_{{freq}}.fits") for n in (0, 1)]}
    settings = {"methods": ["NILC", OWN], "a_lens": [1, 0.5], "needlets": {"peaks": [0, 30]}, "lmax": 64}
    settings |= {"spectra": {"delta_ell": 20}, "field": ["T", "E", "B"] if case == "fields" else "B"}
    extra = {"lensing_template": (arrays["total"] - arrays["foregrounds"] - arrays["noise"])[-1, 1:]}
    if case == "patch":
        extra |= {
            "footprint": np.float32(np.clip(height + 0.4, 0, 1)),
            "mask": np.float32(galactic_mask() * height.clip(0)),
        }
        given["splits"] = [np.where(extra["footprint"] > 0, one, np.nan) for one in given["splits"]]
    dataset["mask"] = None
    for name, values in extra.items():
        write(
            tmp_path / f"{name}.fits", values, column_units=None, column_names=list("QU") if values.ndim > 1 else None
        )
        (dataset["maps"] if name == "lensing_template" else dataset)[name] = str(tmp_path / f"{name}.fits")
    run_steps(config_of(dataset, **settings), tmp_path / "out")

    parts = {name: arrays[name] for name in ("foregrounds", "noise")}
    result, folder = separate(None, INSTRUMENT, **parts, **given, **extra, **settings), open_results(tmp_path / "out")
    assert set(result.summary["likelihood"]) == {"residual", "data", "marginal"}
    assert_same_table(result.summary, folder.summary)
    for name in ("bandpowers", "marginal", "posteriors", *["spectra"] * (case == "fields")):
        assert_same_table(result.table(name), folder.table(name))
    expected = folder.map("own")
    assert_allclose(result.maps["own"]["total"], expected, atol=1e-5 * np.nanstd(expected))
    assert np.isnan(expected).any() == (case == "patch")
    noise = pickle.loads(pickle.dumps(result)).apply(arrays["noise"])
    assert_allclose(noise.bandpowers["total"], result.bandpowers["noise"], rtol=1e-6)


@pytest.mark.usefixtures("blank_figures")
def test_a_folder_opens_with_no_config(tmp_path):
    config = small_config(tmp_path, realisations=4, methods=["NILC", {"name": "1", "moments": "dust"}], a_lens=[1])
    config["datasets"]["=my sky"] = config["datasets"]["small"] | {"realisations": 1}
    run_steps(config | {"outputs": {"residual_maps": True}}, tmp_path / "out", "report")
    results = open_results(tmp_path / "out")
    assert results.datasets == ["small", "=my sky"] and set(results.summary["method"]) == {"NILC", "1"}
    assert str(results).startswith("small: foreground bias on r")
    assert list(results.table("ensemble", "small")["count"]) == [4, 4]
    assert results.figures["small/weights"].samefile(tmp_path / "out/figures/small/weights.svg")
    noise = hp.read_map(tmp_path / "out/small/0000/maps/1.fits", field=2)
    assert_array_equal(results.map("1", "small", component="noise"), noise)
    assert_allclose(results.map("1", "=my sky"), results.map("1", "small"), atol=1e-6)
    for call, words in (
        (lambda: results.map("NILC"), "Name one of: small, =my sky"),
        (lambda: results.map("nilk", "small"), "Did you mean 'NILC'"),
        (lambda: results.map("NILC", "small", realisation=2), "raise outputs.ensemble_maps"),
        (lambda: results.map("NILC", "small", component="cmb"), "holds total, foregrounds, noise"),
        (lambda: results.table("bandpower", "small"), "Did you mean 'bandpowers'"),
        (lambda: open_results(tmp_path), "summary.csv is missing"),
    ):
        with pytest.raises(CmilcError, match=words):
            call()
    run_steps(config | {"a_lens": [0.5], "outputs": {"residual_maps": True}}, tmp_path / "out")
    with pytest.warns(UserWarning, match="figures .* are of other settings"):
        open_results(tmp_path / "out")


BAD = [
    (lambda m: {"maps": np.where(np.arange(m.shape[-1]) < 4000, np.nan, m)}, "`footprint`"),
    (lambda m: {"maps": None}, "or their `splits`"),
    (lambda m: {"splits": [m]}, "a list of 2 to 16"),
    (lambda m: {"splits": [m, m[..., :48]]}, "`splits[1]` must have the nside of `maps`"),
    (lambda m: {"splits": [m, m], "split_weights": [1, 2, 3]}, "3 values for 2 splits"),
    (lambda m: {"lensing_template": m[0, 0]}, "measured from `splits`"),
    (lambda m: {"footprint": 0 * m[0, 0]}, "`footprint` must be one map"),
    (lambda m: {"maps": m[:, 0]}, "needs (6, 2, pixel) or (6, 3, pixel)"),
    (lambda m: {"maps": m[:, 1:], "field": "T"}, "needs (6, pixel)"),
    (lambda m: {"instrument": "litebird"}, "of 15 channels"),
    (lambda m: {"maps": m.T}, "12 · nside² pixels"),
    (lambda m: {"maps": [m[0], m[1, :, :48]]}, "one nside"),
    (lambda m: {"maps": m + 0j}, "real numbers"),
    (lambda m: {"mask": "mask.fits"}, "`mask` must be an array, not a file's name"),
    (lambda m: {"maps": [ROOT / "map.fits"] * 6}, "`maps` must be an array, not a file's name"),
    (lambda m: {"noise": m[..., :48]}, "the nside of `maps`"),
    (lambda m: {"maps": m[[0, 1, 2, 3, 4, 4]]}, "`maps[5]` (channel 340) hold the same data"),
    (lambda m: {"maps": m / 1e6}, "no CMB map has"),
    (lambda m: {"instrument": {"freq_ghz": FREQS}}, "`fwhm_arcmin`"),
    (lambda m: {"instrument": INSTRUMENT | {"freq_ghz": 1e9 * np.array(FREQS)}}, "freq_ghz from 0.01 to 5000"),
    (lambda m: {"methods": "cMILC6"}, "Did you mean 'cMILC06'?"),
    (lambda m: {"methods": "auto"}, "from splits"),
    (lambda m: {"mask": m[0, 0]}, "`mask` must be one map"),
    (lambda m: {"lmax": 96}, "nothing above 3 · nside − 1 = 95"),
    (lambda m: {"pivots": {"beta_dst": 1}}, "Did you mean 'beta_dust'?"),
]


@pytest.mark.parametrize(("change", "text"), BAD)
def test_bad_arguments(change, text, arrays):
    with pytest.raises(CmilcError, match=re.escape(text)):
        separate(**{"maps": arrays["total"], "instrument": INSTRUMENT, "methods": "NILC"} | change(arrays["total"]))


def test_the_documented_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_steps(small_config(tmp_path), "results")
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL):
        exec(code, names)
    assert names["b_map"].shape == (12 * 32**2,)
    assert names["residual"]["no_sync"] < 0.01 * names["residual"]["NILC"]
    assert abs(names["row"]["r"] - 0.05) < 3 * names["row"]["sigma_r"] < 0.05
    assert f"r = ({1e3 * names['row']['r']:.2f} +- " in str(names["measured"])
    assert names["cleaned"].shape == (12 * 32**2,)


def test_importing_the_package_loads_nothing_heavy(tmp_path):
    script = "import sys, cmilc_hpc; print({'numpy', 'pydantic', 'ducc0'} & set(sys.modules))"
    assert command(sys.executable, "-c", script, cwd=tmp_path).stdout.strip() == "set()"


def test_components_that_do_not_add_up_get_the_workflows_warning(arrays):
    with pytest.warns(UserWarning, match=r"`foregrounds\[\d\]`.* (is|are) not the foregrounds"):
        separate(
            arrays["total"], INSTRUMENT, foregrounds=0.8 * arrays["foregrounds"], noise=arrays["noise"], methods="NILC"
        )


def test_a_result_prints_briefly_even_with_no_r_or_no_spectra(arrays):
    assert str(separate(arrays["total"], INSTRUMENT, methods="NILC")).split()[-2:] == ["NILC", "ok"]
    hopeless = {"name": "hopeless", "moments": "dust", "pivots": {"temp_dust_k": 1e-5}}
    halves = [arrays["total"] + sign * arrays["noise"][::-1] for sign in (1, -1)]
    with pytest.warns(UserWarning):
        assert re.search(r"hopeless +failed", str(separate(None, INSTRUMENT, splits=halves, methods=[hopeless])))
    cap = np.arange(arrays["total"].shape[-1]) < 600
    result = separate(arrays["total"], INSTRUMENT, methods="NILC", mask=cap, spectra={"delta_ell": 1})
    assert str(result).startswith("Separation(field='B'") and "array" not in str(result)
