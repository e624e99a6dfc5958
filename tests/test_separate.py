"""The function for notebooks gives the workflow's maps, and refuses bad arrays clearly."""

import re
import sys

import healpy as hp
import numpy as np
import pytest
from inputs.sky_files import FREQS, FWHMS, config_of, galactic_mask, pixels_of, sky, write_dataset
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT, command, run_steps

from cmilc_hpc import CmilcError, separate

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


BAD = [
    (lambda m: {"maps": with_pixel(m, np.nan)}, "`maps[2]` has 1 pixels that are NaN"),
    (lambda m: {"maps": with_pixel(m, 0)}, "`maps[2]` has 1 pixels"),
    (lambda m: {"noise": with_pixel(m, hp.UNSEEN)}, "`noise[2]` has 1 pixels"),
    (lambda m: {"maps": np.ma.masked_equal(with_pixel(m, 77), 77)}, "`maps[2]` has 1 pixels"),
    (lambda m: {"maps": m[:, 0]}, "needs (6, 2, pixel) or (6, 3, pixel)"),
    (lambda m: {"maps": m[:, 1:], "field": "T"}, "needs (6, pixel)"),
    (lambda m: {"instrument": "litebird"}, "of 15 channels"),
    (lambda m: {"maps": m.T}, "12 · nside² pixels"),
    (lambda m: {"maps": [m[0], m[1, :, :48]]}, "one nside"),
    (lambda m: {"maps": m + 0j}, "real numbers"),
    (lambda m: {"noise": m[..., :48]}, "the nside of `maps`"),
    (lambda m: {"maps": m[[0, 1, 2, 3, 4, 4]]}, "`maps[5]` (channel 340) hold the same data"),
    (lambda m: {"maps": m / 1e6}, "no CMB map has"),
    (lambda m: {"instrument": {"freq_ghz": FREQS}}, "`fwhm_arcmin`"),
    (lambda m: {"instrument": INSTRUMENT | {"freq_ghz": 1e9 * np.array(FREQS)}}, "freq_ghz from 0.01 to 5000"),
    (lambda m: {"methods": "cMILC6"}, "Did you mean 'cMILC06'?"),
    (lambda m: {"methods": "auto"}, "from splits"),
    (lambda m: {"methods": [OWN], "peaks": (0, 30)}, "needs a `mask`"),
    (lambda m: {"mask": m[0, 0]}, "`mask` must be one map"),
    (lambda m: {"lmax": 96}, "nothing above 3 · nside − 1 = 95"),
    (lambda m: {"pivots": {"beta_dst": 1}}, "Did you mean 'beta_dust'?"),
]


@pytest.mark.parametrize(("change", "text"), BAD)
def test_bad_arguments(change, text, arrays):
    with pytest.raises(CmilcError, match=re.escape(text)):
        separate(**{"maps": arrays["total"], "instrument": INSTRUMENT, "methods": "NILC"} | change(arrays["total"]))


def test_the_documented_example():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/notebook.md").read_text(), re.DOTALL)[1], names)
    assert names["b_map"].shape == (12 * 32**2,)
    assert names["residual"]["no_sync"] < 0.01 * names["residual"]["NILC"]


def test_importing_the_package_loads_nothing_heavy(tmp_path):
    script = "import sys, cmilc_hpc; print({'numpy', 'pydantic', 'ducc0'} & set(sys.modules))"
    assert command(sys.executable, "-c", script, cwd=tmp_path).stdout.strip() == "set()"


def test_components_that_do_not_add_up_get_the_workflows_warning(arrays):
    with pytest.warns(UserWarning, match=r"`foregrounds\[\d\]`.* (is|are) not the foregrounds"):
        separate(
            arrays["total"], INSTRUMENT, foregrounds=0.8 * arrays["foregrounds"], noise=arrays["noise"], methods="NILC"
        )
