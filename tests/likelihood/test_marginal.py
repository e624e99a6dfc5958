"""r with the residual foregrounds fitted, and delensing."""

from unittest.mock import Mock

import healpy as hp
import numpy as np
import pytest
from support import file_dataset, largest_shift, planned_jobs, run_steps, small_config, store_of, summary_of
from validate_delensing import fit_realisations
from validate_marginal import cases

from cmilc_hpc import CmilcError
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.likelihood.hamimeche_lewis import ConvergenceError
from cmilc_hpc.results.summary import read_summary, short_table
from cmilc_hpc.workflow.ending import conclude

pytestmark = pytest.mark.slow  # The tests share runs of the workflow.

NUMBERS = ("r", "sigma_r", "lensing_left", "sigma_lensing_left", "residual", "sigma_residual", "posterior")
LMAX = 128


@pytest.mark.parametrize(
    ("method", "sky"),
    [
        ("NILC", {"galaxy_seed": 2, "beta_dust": [1.54, 0.08], "temp_dust_k": [21, 4], "beta_sync": [-3, 0.12]}),
        ("cMILC03", {"beta_dust": [1.62, 0], "temp_dust_k": [17, 0], "beta_sync": [-3.15, 0]}),
    ],
    ids=["twice the scatter", "wrong pivots"],
)
def test_foregrounds_fake_no_r(tmp_path, method, sky):
    """The small version of validation/validate_marginal.py."""
    dataset = {"instrument": "litebird", "sky": {"nside": 48, "splits": True, **sky}, "realisations": 30}
    by_case = cases(run_steps({"datasets": {"sky": dataset}, "methods": [method], "a_lens": [1]}, tmp_path))
    plain, fitted = (by_case["sky", method, 1, name] for name in ("data", "marginal"))
    assert plain.pulls.mean() > fitted.pulls.mean() + 0.7
    assert abs(fitted.pulls.mean()) < 0.6
    assert 0.7 < fitted.pulls.std() < 1.3
    assert fitted.sigma_r.mean() < 1.35 * plain.sigma_r.mean()


def test_a_residual_that_swamps_the_cmb_widens_the_error_and_warns(tmp_path):
    config = small_config(tmp_path, sky={"splits": True}, methods=["NILC"], a_lens=[1])
    hp.write_map(tmp_path / "all.fits", np.ones(12 * 32**2), coord="G")
    config["datasets"]["small"]["mask"] = str(tmp_path / "all.fits")
    _, plain, fitted = summary_of(config, tmp_path / "out")
    assert plain["r"] > 10 * plain["sigma_r"]
    assert abs(fitted["r"]) < 4 * fitted["sigma_r"]
    assert "the residual is too large to model" in fitted["note"]


def test_its_failure_alone_is_a_warning(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("cmilc_hpc.likelihood.marginal.fit_data", Mock(side_effect=ConvergenceError))
    store = run_steps(small_config(tmp_path, sky={"nside": 16, "splits": True}, methods=["NILC"]), tmp_path / "out")
    assert conclude(store, "run", succeeded=True)
    assert "warning: dataset small: the likelihood marginal failed for NILC: the fit" in capsys.readouterr().err


def test_with_no_foregrounds_it_is_the_plain_fit(tmp_path):
    config = small_config(tmp_path, sky={"splits": True, "model": "maps", "foregrounds": str(tmp_path / "{freq}.fits")})
    config["datasets"]["small"]["check_levels"] = False
    for freq in (30, 60, 100, 150, 220, 340):
        hp.write_map(tmp_path / f"{freq}.fits", np.zeros((3, 12 * 32**2)), coord="G", column_units="uK_CMB")
    rows = summary_of(config, tmp_path / "out")
    assert largest_shift(*([row for row in rows if row["likelihood"] == name] for name in ("marginal", "data"))) < 1e-9


def test_a_new_level_needs_only_the_fits_and_an_ensemble_agrees(tmp_path):
    config = small_config(tmp_path, sky={"splits": True}, a_lens=[1], outputs={"keep_needlets": False}, realisations=2)
    plain = summary_of(config, tmp_path / "out")
    for path in (*(tmp_path / "out").glob("small/*/s[ic]*/*.h5"), *(tmp_path / "out").glob("small/*/needlets/*.h5")):
        path.unlink()
    config["datasets"]["small"]["sky"]["lensing_template"], config["a_lens"] = True, [1, 0.2]
    assert {job.rule_name for job in planned_jobs(config, tmp_path / "out")} == {"likelihood", "summary"}
    rows = summary_of(config, tmp_path / "out")
    assert [row for row in rows if row["a_lens"] == 1] == plain
    assert "small: r from the data at a_lens 0.2" in short_table(rows)

    config |= {"parallel": {"ensemble_from": 2}, "a_lens": [1, 0.5]}
    run_steps(config, tmp_path / "ensemble")
    config["a_lens"] = [1, 0.2]
    assert largest_shift(summary_of(config, tmp_path / "ensemble"), rows) < 1e-4


def test_a_template_gains_less_if_its_share_must_be_measured():
    """The small version of validation/validate_delensing.py."""
    fits = fit_realisations(48, 2, "synthetic")
    assert np.all(fits["share known"][1] < 0.7 * fits["share measured"][1])
    assert np.all(fits["share measured"][1] < fits["none"][1])
    assert all(np.all(abs(r) < 3 * sigma_r) for r, sigma_r in fits.values())


@pytest.fixture(scope="module")
def observed(make_maps, tmp_path_factory):
    """Return a function that fits PICO's maps with a template, its result with none, two templates, and its outdir.

    The first template leaves 30% of the lensing, and the second is of no use.
    """
    maps, folder = make_maps("pico", "--nside", "64", "--splits", "--r", "0"), tmp_path_factory.mktemp("delensing")
    config = {"datasets": {"sky": file_dataset(maps, ("total", "splits"))}, "methods": ["NILC"], "a_lens": [1, 0.5]}

    def fit(template):
        config["datasets"]["sky"]["maps"]["lensing_template"] = template and str(template)
        run_steps(config, folder)
        return read_table(folder / "sky/marginal.csv", NUMBERS)[0], read_summary(folder / "summary.csv")

    lensing = hp.map2alm(hp.read_map(maps / "cmb.fits", field=(0, 1, 2)), LMAX)[2]
    noise = lensing.copy()
    hp.rotate_alm(noise, 1.0, 1.0, 1.0)
    return fit, fit(None), lensing + np.sqrt(0.3 / 0.7) * noise, noise, folder


def write_b(path, alm, **header):
    hp.write_map(path, hp.alm2map(alm, 64), **{"coord": "G"} | header)
    return path


def test_a_template_delenses_every_level_alike_in_any_form(observed, tmp_path):
    fit, (plain, _), alm, *_ = observed
    result, rows = fit(write_b(tmp_path / "b.fits", alm))
    assert result["lensing_left"] == pytest.approx(0.3, abs=0.06)
    assert result["sigma_r"] < 0.9 * plain["sigma_r"]  # So few multipoles measure the correlation poorly.
    assert all(abs(row["r"]) < 2.5 * row["sigma_r"] and not row["note"] for row in rows)
    assert len({(row["likelihood"], row["r"]) for row in rows}) == 2

    hp.write_alm(tmp_path / "alm.fits", -1e-6 * alm)
    turned = hp.Rotator(coord="GC").rotate_alm(alm)
    stokes = hp.reorder(hp.alm2map([0 * alm, 5 * alm, turned], 128), r2n=True) * [[1], [1], [-1]]
    hp.write_map(tmp_path / "iqu.fits", stokes, nest=True, coord="C", extra_header=[("POLCCONV", "IAU")])
    spiked = hp.alm2map(alm, 64)
    spiked[[100, 2000, 45000]] = -999
    hp.write_map(tmp_path / "spiked.fits", spiked, coord="G")
    for name in ("alm.fits", "iqu.fits", "spiked.fits"):
        assert largest_shift(fit(tmp_path / name)[1], rows) < 0.02


def test_a_template_that_lacks_the_lowest_multipoles_still_helps(observed, tmp_path):
    fit, (plain, _), alm, _, folder = observed
    result, _ = fit(
        write_b(tmp_path / "b.fits", hp.almxfl(alm, (np.arange(LMAX + 1) >= 30) * np.geomspace(1, 5, LMAX + 1)))
    )
    left = [row["lensing_left"] for row in read_table(folder / "sky/marginal_bandpowers.csv", ["lensing_left"])]
    assert (left[0], left[3]) == (1, pytest.approx(0.3, abs=0.08))
    assert abs(result["r"]) < 2.5 * result["sigma_r"] < 2.5 * plain["sigma_r"]


def test_a_template_of_a_channels_own_b_modes_is_blamed(observed, make_maps, tmp_path):
    total = make_maps("pico", "--nside", "64", "--splits", "--r", "0") / "total_090.fits"
    result, _ = observed[0](write_b(tmp_path / "b.fits", hp.map2alm(hp.read_map(total, field=(0, 1, 2)), LMAX)[2]))
    assert "the lensing template holds more than lensing" in result["warnings"]


@pytest.mark.parametrize("scale", [0, 1])
def test_a_useless_template_changes_nothing_and_says_so(observed, tmp_path, scale):
    fit, (_, plain), _, noise, _ = observed
    result, rows = fit(write_b(tmp_path / "b.fits", scale * noise))
    assert largest_shift(rows, plain) < 1e-5
    assert (result["lensing_left"], result["warnings"]) == (1, "the lensing template is of no use")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sky": {"lensing_template": True}}, "Add sky.splits: true"),
        ({"maps": {"total": "{freq}.fits", "lensing_template": "absent.fits"}}, "lensing_template: .*absent.fits"),
        (
            {"maps": {"total": "{freq}.fits", "lensing_template": "two.fits"}},
            r"\(ONE, TWO\) holds the lensing.* Name it B",
        ),
    ],
)
def test_a_template_that_cannot_be_used_stops_the_plan(tmp_path, monkeypatch, change, message):
    monkeypatch.chdir(tmp_path)
    hp.write_map("two.fits", np.ones((2, 192)), column_names=["ONE", "TWO"])
    with pytest.raises(CmilcError, match=message):
        store_of({"datasets": {"d": {"instrument": "litebird", **change}}}, tmp_path)
