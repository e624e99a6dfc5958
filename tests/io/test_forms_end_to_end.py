"""Every accepted form of the inputs gives the r of the clean files."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from sky_files import (
    FREQS,
    FWHMS,
    LMAX,
    NSIDE,
    config_of,
    galactic_mask,
    mjy_sr_per_uk_cmb,
    pixels_of,
    plain,
    rj_per_cmb,
    sky,
    write,
    write_dataset,
)
from support import command, largest_shift, run_steps, store_of, summary_of, write_config

from cmilc_hpc.io.records import Record
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.sky.cmb import PAIRS, theory
from cmilc_hpc.sphere.pixel_window import pixel_window


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    return summary_of(config_of(write_dataset(folder)), folder / "out")


@pytest.fixture
def shift(clean, tmp_path):
    """Return a function that gives a dataset's largest change of r or sigma_r, in units of sigma_r."""

    def measure(dataset, **settings):
        largest = largest_shift(summary_of(config_of(dataset, **settings), tmp_path / "out"), clean)
        print(f"shift: {largest:.1e} sigma_r")
        return largest

    return measure


def nested(path, alm, freq):
    write(path, hp.reorder(pixels_of(alm), r2n=True), nest=True)


def among_other_columns(path, alm, freq):
    i, q, u = pixels_of(alm)
    write(path, [i**2, u, i, q], column_names=["QQ_COV", "U_STOKES", "HITS", "Q_STOKES"])


def iau(path, alm, freq):
    write(path, pixels_of(alm) * [[1], [1], [-1]], extra_header=[("POLCCONV", "IAU")])


def coefficients(path, alm, freq):
    hp.write_alm(str(path), list(alm))
    for table in (1, 2, 3):
        for column in (2, 3):
            fits.setval(path, f"TUNIT{column}", value="uK_CMB", ext=table)


def in_units(path, alm, freq):
    unit, factor = {
        30: ("K_RJ", 1e-6 * rj_per_cmb(freq)),
        60: ("mK, thermodynamic", 1e-3),
        100: ("Kcmb", 1e-6),
        150: ("uK_RJ", rj_per_cmb(freq)),
        220: ("mK", 1e-3),
        340: ("MJy/sr", mjy_sr_per_uk_cmb(freq)),
    }[freq]
    write(path, factor * pixels_of(alm), column_units=unit)


LAYOUTS = {
    30: nested,
    60: among_other_columns,
    100: iau,
    150: lambda path, alm, freq: write(path, pixels_of(alm)[1:], column_names=["Q", "U"], dtype=np.float64),
    220: lambda path, alm, freq: write(path, pixels_of(alm), partial=True),
    340: lambda path, alm, freq: write(path, pixels_of(alm), fits_IDL=False),
}


def rotated(path, alm, frame, **options):
    turned = alm if frame == "G" else [hp.Rotator(coord=["G", frame]).rotate_alm(field) for field in alm]
    write(path, pixels_of(np.array(turned)), **{"coord": frame} | options)


WRITERS = {
    "a layout per channel": lambda path, alm, freq: LAYOUTS[freq](path, alm, freq),
    "a unit per channel": in_units,
    "coefficients": coefficients,
    "an nside per channel": lambda path, alm, freq: write(
        path, pixels_of(alm, {30: 32, 60: 80, 100: 64}.get(freq, 48))
    ),
    "a frame per channel": lambda path, alm, freq: rotated(path, alm, {30: "C", 340: "E"}.get(freq, "G")),
}


@pytest.mark.parametrize("form", WRITERS)
def test_forms_of_maps(form, shift, tmp_path):
    assert shift(write_dataset(tmp_path, WRITERS[form])) < 0.01


def test_the_comparison_sees_a_wrong_sign_of_u(shift, tmp_path):
    assert shift(write_dataset(tmp_path, polarisation_convention="IAU", check_levels=False)) > 0.1


def test_the_config_fills_in_bare_gzipped_headers(shift, tmp_path):
    def bare(path, alm, freq):
        maps = hp.reorder(1e-3 * rj_per_cmb(freq) * pixels_of(alm) * [[1], [1], [-1]], r2n=True)
        columns = [fits.Column(name, "E", array=values) for name, values in zip("abc", maps, strict=True)]
        fits.BinTableHDU.from_columns(columns).writeto(path)

    keys = {"unit": "mK_RJ", "ordering": "nest", "polarisation_convention": "iau", "columns": ["b", "c"]}
    assert shift(write_dataset(tmp_path, bare, suffix=".fits.gz", frame="Galactic", **keys)) < 0.01


def test_the_table_and_the_config_share_out_the_units(shift, tmp_path):
    def unlabelled(path, alm, freq):
        factor = mjy_sr_per_uk_cmb(freq) if freq == 340 else 1e-3 * rj_per_cmb(freq)
        write(path, factor * pixels_of(alm), column_units=None)

    dataset = write_dataset(tmp_path, unlabelled, unit="mK_RJ")
    units = {30: "mK", 340: "MJy/sr"}
    rows = "".join(f"{freq},{fwhm},{units.get(freq, '')}\n" for freq, fwhm in zip(FREQS, FWHMS, strict=True))
    (tmp_path / "instrument.csv").write_text(f"freq_ghz,fwhm_arcmin,unit\n{rows}")
    assert shift(dataset) < 0.01
    assert "in place of `unit: mK_RJ` for 340." in store_of(config_of(dataset), tmp_path).plan.notes[-1]


def test_a_frame_from_the_config_turns_a_mask_that_states_another(shift, tmp_path):
    dataset = write_dataset(tmp_path, lambda path, alm, freq: rotated(path, alm, "C", coord=None), frame="C")
    assert shift(dataset) < 0.01
    assert "mask.fits is rotated to frame C" in store_of(config_of(dataset), tmp_path).plan.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(("nside", "frame"), [(128, "G"), (48, "E"), (16, "G")])
def test_forms_of_masks(nside, frame, shift, tmp_path):
    dataset = write_dataset(tmp_path)
    write(tmp_path / "mask.fits", 255 * galactic_mask(nside, frame), coord=frame, column_units=None)
    assert shift(dataset) < 0.01


def test_pixel_window(shift, tmp_path):
    def windowed(path, alm, freq):
        nside = 64 if freq > 100 else NSIDE
        write(path, pixels_of(alm * pixel_window(nside, LMAX, "B")[hp.Alm.getlm(LMAX)[0]], nside))

    assert shift(write_dataset(tmp_path, windowed, pixel_window=True)) < 0.01


def test_tabulated_beams_and_a_spreadsheet_table_in_any_order(shift, tmp_path):
    dataset = write_dataset(tmp_path)
    beams = {
        freq: hp.gauss_beam(np.radians(fwhm / 60), LMAX, pol=True) for freq, fwhm in zip(FREQS, FWHMS, strict=True)
    }
    np.savetxt(tmp_path / "30.txt", np.column_stack([np.arange(LMAX + 1), beams[30][:, 2]]))
    hp.write_cl(tmp_path / "60.fits", list(beams[60].T[:3]))
    rows = ["Our channels;;", "Freq (GHz);FWHM (arcmin);Beam", "340,0;30,0;", "", "60;;60.fits", "220;35,0;"]
    rows += ["30;;30.txt", "150;40;", "100;50;"]
    (tmp_path / "instrument.csv").write_text("\r\n".join(rows), encoding="utf-16")
    dataset["maps"]["total"] = [str(tmp_path / f"total_{freq:03}.fits") for freq in (340, 60, 220, 30, 150, 100)]
    assert shift(dataset) < 0.01


def test_a_few_missing_pixels_are_filled_masked_and_counted(shift, tmp_path):
    holes = [700, 701, 2500, 6100, 11000]

    def holed(path, alm, freq):
        maps = pixels_of(alm)
        marks = {"total_030.fits": hp.UNSEEN, "noise_100.fits": np.nan, "total_340.fits": 0}
        maps[:, holes] = marks.get(path.name, maps[:, holes])
        write(path, maps)

    assert shift(write_dataset(tmp_path, holed)) < 0.01
    with Record(tmp_path / "out/mine/mask.h5") as file:
        assert hp.get_interp_val(file["preview"], *hp.pix2ang(NSIDE, holes)).max() < 0.01
        assert len(file.details["warnings"]) == 3
        assert "total_340.fits (channel 340, total) has 5 UNSEEN" in file.details["warnings"][-1]


def test_lmax_shrinks_to_the_shortest_file_of_coefficients(tmp_path):
    def short(path, alm, freq):
        coefficients(path, [hp.resize_alm(field, LMAX, LMAX, 50, 50) for field in alm] if freq == 30 else alm, freq)

    dataset = write_dataset(tmp_path, short, components={"total": sky()["total"]})
    plan = store_of({"datasets": {"mine": dataset}}, tmp_path).plan
    assert plan.datasets["mine"].analysis.lmax == 50
    assert any("lmax is cut to 50" in note for note in plan.notes)


@pytest.mark.slow
def test_awkward_paths_and_a_windows_config_through_the_command(clean, tmp_path):
    folder = tmp_path / 'José\'s "maps" $HOME'
    config = config_of(write_dataset(folder, plain), outdir="my résultats $x")
    config["needlets"] = {**config["needlets"], "ilc_bias": "BIAS"}
    path = write_config(tmp_path, config)
    path.write_text(path.read_text().replace("BIAS", "1e-3").replace("a_lens", "A_Lens"), "utf-8-sig", newline="\r\n")
    done = command("cmilc", "run", path.name, "my résultats $x/summary.csv", "--quiet", cwd=tmp_path)
    assert done.returncode == 0, done.stdout
    assert largest_shift(read_summary(tmp_path / "my résultats $x/summary.csv"), clean) < 1e-6


@pytest.mark.parametrize("bands", ["top-hat", "planck"])
def test_nulled_moments_vanish_over_real_bands(bands, tmp_path, request):
    rows = [f"{freq},40,5,0.3," for freq in (30, 60, 100, 150, 220, 353)]
    if bands == "planck":
        folder = request.getfixturevalue("shared") / "data/planck_bandpasses"
        for row, freq in ((0, 30), (2, 100), (5, 353)):
            rows[row] = f"{freq},40,5,,{next(folder.glob(f'*F{freq:03}*'))}"
    (tmp_path / "table.csv").write_text("\n".join(["freq_ghz,fwhm_arcmin,depth_p_uk_arcmin,bandwidth,bandpass", *rows]))
    sky = {"nside": 16, "beta_dust": [1.5, 0], "temp_dust_k": [20, 0], "beta_sync": [-3, 0]}
    config = {
        "datasets": {"mine": {"instrument": str(tmp_path / "table.csv"), "sky": sky}},
        "methods": ["NILC", "cMILC03"],
        "outputs": {"residual_maps": True},
    }
    run_steps(config, tmp_path / "out")
    free, nulled = (hp.read_map(tmp_path / f"out/mine/0000/maps/{name}.fits", 1).std() for name in config["methods"])
    assert nulled < 1e-9 * free


def test_the_users_theory_sets_the_scale_of_r(clean, tmp_path):
    spectra = [np.arange(400), *(2 * theory(pair, 399)[1] for pair in PAIRS)]
    np.savetxt(tmp_path / "tensor.txt", np.transpose(spectra), header="L TT EE BB TE")
    rows = summary_of(
        config_of(write_dataset(tmp_path), theory={"tensor": str(tmp_path / "tensor.txt")}), tmp_path / "out"
    )
    assert largest_shift([row | {"r": 2 * row["r"], "sigma_r": 2 * row["sigma_r"]} for row in rows], clean) < 1e-6
