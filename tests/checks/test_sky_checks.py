"""The sky tells of wrong labels and calibrations, the message names the cure, and the cure gives the right r."""

import json
import re
import shutil
import warnings

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from sky_files import FREQS, FWHMS, config_of, pixels_of, rj_per_cmb, sky, write, write_dataset
from support import command, largest_shift, planned_jobs, run_steps, store_of, summary_of, write_config
from validate_checks import MISTAKES, Maps, each_map, filtered, turned

from cmilc_hpc import CmilcError, separate
from cmilc_hpc.checks.pixels import wild_pixels
from cmilc_hpc.checks.screening import sample_pixels
from cmilc_hpc.results.summary import status
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.workflow.check_maps import check_maps

INSTRUMENT = {"freq_ghz": FREQS, "fwhm_arcmin": FWHMS}
# Ten of PICO's channels, among them all that the mistakes name.
CHANNELS = ("21", "30", "43", "62", "90", "108", "129", "186", "321", "799")


@pytest.fixture(scope="module", params=[1, 2])
def skies(request):
    """The small version of validation/validate_checks.py."""
    return {fwhm: Maps.of("pico", request.param, fwhm_arcmin=fwhm).of_channels(CHANNELS) for fwhm in (None, 60)}


@pytest.mark.slow
@pytest.mark.parametrize("name", MISTAKES)
def test_each_mistake_is_named(skies, name):
    (mistake, words), maps = MISTAKES[name], skies[60 if name == "smoothed as scalars" else None]
    assert re.search(words, maps.checked(mistake(maps))[0][0])


@pytest.mark.parametrize(
    ("instrument", "options"),
    [
        ("pico", {"r": 0.1}),
        ("litebird", {"model": "line_of_sight", "field": "T"}),
        ("so_sat", {"patch": True}),
    ],
)
def test_a_clean_sky_passes_and_its_errors_hold(instrument, options):
    messages, found = Maps.of(instrument, 3, **options).checked()
    assert not messages
    gain, sigma = found.arrays["gain"]
    assert np.abs((gain - 1) / sigma).max() < 3.5
    assert sigma.min() < 0.02


@pytest.mark.parametrize("seed", [0, 1])
def test_a_sky_whose_cmb_is_just_too_faint_to_test_is_not_given_another_unit(seed):
    assert not Maps.of("planck", seed).checked()[0]


@pytest.fixture(scope="module")
def temperature():
    return Maps.of("pico", 2, field="T").of_channels(CHANNELS)


@pytest.mark.parametrize(
    ("change", "only", "words"),
    [
        (lambda t, _: 1.01 * t, [129], r"warning: .*total_129.*put 1\.01 in its map_gain"),
        (lambda t, _: 2 * t, [90], r"stop: .*total_90.*put 2 in its map_gain"),
        (filtered(lambda ell: hp.gauss_beam(np.radians(0.5), ell[-1])), [129], r"total_129.*would be 3[01]\."),
        (lambda t, _: 1.03 * t, [90, 129], "cancels the CMB.*No one channel"),
        (lambda t, _: 0.7 * t, None, r"all channels seem to have a gain of 0\.[67]"),
    ],
    ids=["gain of one", "gross gain", "beam of one", "gains of two", "gain of all"],
)
def test_in_temperature_a_cancelled_cmb_is_no_common_gain(temperature, change, only, words):
    (message,) = temperature.checked(each_map(change, only=only, total=True)(temperature))[0]
    assert re.search(words, message)


@pytest.mark.parametrize(
    ("seed", "patch", "channels", "parts"),
    [
        (5087, True, ["225", "280"], ["foregrounds", "noise"]),
        (5134, False, ["27", "145", "225"], ["cmb", "foregrounds", "noise"]),
    ],
)
def test_in_temperature_a_few_sound_channels_run_on(seed, patch, channels, parts):
    maps = Maps.of("so_sat", seed, field="T", patch=patch).of_channels(channels)
    assert not maps.checked({"total": sum(maps.parts[name] for name in parts)})[0]


def test_in_temperature_a_channel_of_another_sky_is_named(temperature):
    mistake, words = MISTAKES["another CMB in one"]
    assert re.search(words, temperature.checked(mistake(temperature))[0][0])


@pytest.mark.parametrize("degrees", [45, 90])
def test_a_gross_angle_has_no_linear_effect_and_no_beam(skies, degrees):
    (message,) = skies[None].checked(each_map(turned(degrees), only=[129], total=True)(skies[None]))[0]
    assert re.match("stop: .*total_129.*polarisation angle", message)
    assert not re.search("moves r|beam|fwhm", message)
    assert ("Q and U are swapped" in message, "have the wrong sign" in message) == (degrees == 45, degrees == 90)


def test_several_gains_are_said_to_be_relative(skies):
    for only in ([108], [62, 90, 108, 129]):
        messages = skies[None].checked(each_map(lambda stokes, _: 1.05 * stokes, only=only, total=True)(skies[None]))[0]
        assert {"Gains are relative" in one for one in messages} == {len(only) > 1}


def test_filtering_is_allowed_for():
    maps = Maps.of("so_sat", 4)
    change = filtered(lambda ell: 1 - np.exp(-((ell / 40) ** 2)))
    messages, found = maps.checked({"total": np.array([change(one, 0) for one in maps.components["total"]])})
    assert not messages
    assert found.arrays["power"][1, 0] < 0.5


@pytest.mark.parametrize("case", ["no CMB", "no E modes", "noisy channel"])
def test_what_cannot_be_tested_runs_on(case):
    maps = Maps.of("so_sat", 5)
    total = maps.parts["foregrounds"] + maps.parts["noise"]
    if case == "no E modes":
        total += [hp.alm2map(hp.map2alm([one[0], *one], 128) * [[0], [0], [1]], 64)[1:] for one in maps.parts["cmb"]]
    if case == "noisy channel":
        total += maps.parts["cmb"]
        total[1] += 1000 * maps.parts["noise"][1]
    messages, found = maps.checked({"total": total})
    assert not messages
    assert found.arrays["gain"][1, 1] > 0.2 if case == "noisy channel" else "untestable" in found.summary[0]


def test_the_real_wmap_maps_pass(shared, tmp_path):
    maps = {"total": str(shared / "data/wmap9/wmap_band_smth_imap_r7_9yr_{name}_v5.fits")}
    (table := tmp_path / "wmap.csv").write_text("name,freq_ghz,fwhm_arcmin\nK,23,60\nQ,41,60\nV,61,60\nW,94,60\n")
    for window, warned in ((True, False), (False, True)):
        config = {"datasets": {"d": {"instrument": str(table), "maps": maps, "pixel_window": window}}, "field": "T"}
        lines = list(check_maps(store_of(config | {"methods": "NILC"}, tmp_path).plan.fields["d"]))
        assert ["pixel_window: true" in line for line in lines if line.startswith("warning")] == [True] * warned


@given(
    places=st.sets(st.integers(0, 12 * 32**2 - 1), max_size=6),
    value=st.sampled_from([-999, 1e4, -32768]),
    row=st.integers(0, 1),
)
def test_wild_pixels_are_found_and_no_others(places, value, row):
    maps, pixels = pixels_of(sky()["total"][2])[1:], Healpix(32)
    # A pixel with two wild neighbours is not isolated.
    places = [n for n in sorted(places) if not set(pixels.neighbours(np.array(n)).tolist()) & places]
    maps[row, places] = value
    assert wild_pixels(maps, pixels, sample_pixels(pixels)).tolist() == places


def test_rounded_values_and_sources_are_not_wild():
    maps, pixels = pixels_of(sky()["total"][2]), Healpix(32)
    maps += 1e3 * hp.smoothing(1.0 * (np.arange(pixels.size) % 1000 == 0), fwhm=2 * pixels.resolution)
    for values in (maps[:1], maps[1:], np.round(maps[:1]), np.round(10 * maps[1:])):
        assert not len(wild_pixels(values, pixels, sample_pixels(pixels)))


@pytest.fixture(scope="module")
def right(tmp_path_factory):
    folder = tmp_path_factory.mktemp("right")
    return summary_of(config_of(write_dataset(folder)), folder / "out")


def spoilt(change, freqs=FREQS):
    return lambda path, alm, freq: write(path, change(pixels_of(alm), freq) if freq in freqs else pixels_of(alm))


@pytest.mark.slow
@pytest.mark.parametrize(
    "writer",
    [
        spoilt(lambda maps, _: maps * [[1], [1], [-1]]),
        spoilt(lambda maps, _: maps * [[1], [1], [-1]], [30, 340]),
        spoilt(lambda maps, _: hp.reorder(maps, r2n=True), [100]),
        spoilt(lambda maps, freq: maps * rj_per_cmb(freq)),
        lambda path, alm, freq: write(path, pixels_of(hp.Rotator(coord="GC").rotate_alm(alm) if freq == 60 else alm)),
    ],
    ids=["IAU", "IAU in two", "NESTED in one", "Rayleigh-Jeans", "frame of one"],
)
def test_a_gross_fault_stops_before_solve_and_its_cure_works(writer, right, tmp_path):
    dataset = write_dataset(tmp_path, writer)
    with pytest.raises(CmilcError, match="check_levels: false") as stop:
        run_steps(config_of(dataset), tmp_path / "out")
    assert not list(tmp_path.glob("out/*/*/scales"))
    cure = yaml.safe_load(re.search("`(overrule: .*?)`", str(stop.value))[1])
    rows = summary_of(config_of(dataset | cure), tmp_path / "out")
    assert largest_shift(rows, right) < 0.01
    assert not any(row["note"] for row in rows)


@pytest.mark.slow
def test_the_printed_gain_and_angle_cure_a_warning_that_the_rows_repeat(right, tmp_path):
    def change(maps, _):
        return 1.05 * np.vstack([maps[0], turned(2)(maps[1:], 0)])

    config = config_of(write_dataset(tmp_path, spoilt(change, [100])))
    rows = summary_of(config, tmp_path / "out")
    assert {row["note"] for row in rows} == {"inputs: channels differ in gain, angle or beam"}
    (warning,) = json.loads((tmp_path / "out/summary.json").read_text())["warnings"]
    printed = re.search(r"moves r by .* put (\S+) in its map_gain and (\S+) in its map_angle_deg", warning).groups()
    assert tuple(map(float, printed)) == (pytest.approx(1.05, abs=0.01), pytest.approx(2, abs=0.3))

    table = tmp_path / "instrument.csv"
    plain = table.read_text()
    table.write_text(plain.replace("arcmin", "arcmin,gain_error,angle_error_deg").replace("100,50", "100,50,3%,1°"))
    assert not any(row["note"] for row in summary_of(config, tmp_path / "out"))
    table.write_text(plain.replace("arcmin", "arcmin,map_gain,map_angle_deg").replace("100,50", "100,50,1.05,2°"))
    assert [
        job.wildcards["channel"] for job in planned_jobs(config, tmp_path / "out") if job.rule_name == "transform"
    ] == ["100"]
    rows = summary_of(config, tmp_path / "out")
    assert largest_shift(rows, right) < 1e-3
    assert not any(row["note"] for row in rows)


@pytest.mark.parametrize("source", ["names", "FREQ cards"])
def test_files_whose_names_or_cards_tell_another_order_stop_the_plan(source, tmp_path):
    def writer(path, alm, freq):
        write(path, pixels_of(alm), extra_header=[("FREQ", f"{freq} GHz")] * (source != "names"))

    dataset, files = write_dataset(tmp_path, writer), []
    for letter, freq in zip("abcdef", sorted(FREQS, key=str), strict=True):
        files.append(str(tmp_path / (f"v2_{freq}GHz_n32.fits" if source == "names" else f"{letter}.fits")))
        shutil.copy(tmp_path / f"total_{freq:03}.fits", files[-1])
    with pytest.raises(CmilcError, match=f"by their {source}.* is of 100 GHz, but is listed for channel 30"):
        store_of(config_of(dataset | {"maps": {"total": files}}), tmp_path)


def test_overruling_an_unknown_channel_is_an_error(tmp_path):
    with pytest.raises(CmilcError, match="overrule.channels: there is no channel '110'"):
        store_of(config_of(write_dataset(tmp_path, overrule={"frame": "C", "channels": 110})), tmp_path)


@pytest.mark.parametrize(
    ("r", "sigma_r", "expected"), [(3.7, 0.07, "biased"), (-0.01, 0.001, "biased"), (0.2, 0.01, "ok")]
)
def test_an_impossible_r_is_never_ok(r, sigma_r, expected):
    assert status(r, sigma_r, None) == expected


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_the_report_and_the_command_show_the_checks(tmp_path):
    config = config_of(write_dataset(tmp_path, spoilt(lambda maps, _: 1.05 * maps, [100])), methods="NILC")
    result = command("cmilc", "check", "--maps", write_config(tmp_path, config), cwd=tmp_path)
    assert result.returncode == 0
    assert re.search(r"(?m)^  100 +1\.0[45]\d\d ± .*\n(.*\n)+warning: dataset mine: against the other", result.stdout)
    assert not (tmp_path / "results").exists()
    run_steps(config, tmp_path / "out", "report")
    page = (tmp_path / "out/report.html").read_text()
    assert re.search(r'(?s)id="inputs".*a gain of 1\.0.*mine/channels.jpg.*mine/calibration.svg', page)


@pytest.fixture(scope="module")
def total():
    return np.array([pixels_of(alm) for alm in sky()["total"]])


def test_separate_makes_the_same_checks(total):
    with pytest.raises(CmilcError, match="sign of U"):
        separate(total * [[1], [1], [-1]], INSTRUMENT, methods="NILC")
    with pytest.warns(UserWarning, match="EB is not zero"):
        separate([turned(1)(one[1:], 0) for one in total], INSTRUMENT, methods="NILC")


def test_separate_converts_quantities(total):
    uk_rj, mk_cmb = u.def_unit("uK_RJ"), u.def_unit("mK_CMB")
    mixed = [one * rj_per_cmb(freq) * uk_rj for one, freq in zip(total, FREQS, strict=True)]
    instrument = {"freq_ghz": 1e3 * np.array(FREQS) * u.MHz, "fwhm_arcmin": [fwhm / 60 * u.deg for fwhm in FWHMS]}
    expected = separate(total, INSTRUMENT, methods="NILC", fwhm_arcmin=90).maps["NILC"]["total"]
    for maps in (u.Quantity(mixed), [*mixed[:3], *(1e-3 * total[3:] * mk_cmb)], 1e-6 * total * u.K):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            found = separate(maps, instrument, methods="NILC", fwhm_arcmin=1.5 * u.deg).maps["NILC"]["total"]
        np.testing.assert_allclose(found, expected, atol=1e-4 * expected.std())
        assert ["plain K" in str(one.message) for one in said] == [True] * (maps[0].unit == u.K)
    with pytest.raises(CmilcError, match="`maps`: 'm' is not a known unit"):
        separate(total * u.m, INSTRUMENT)
