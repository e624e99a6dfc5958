"""Published maps pass the checks on their values, and are cleaned."""

import healpy as hp
import numpy as np
import pytest
import yaml
from compare_wmap import rms_difference
from sky_files import latitude, write
from support import ROOT, run_steps, summary_of


def table(folder, rows):
    (folder / "table.csv").write_text("\n".join(["name,freq_ghz,fwhm_arcmin", *rows]))
    return str(folder / "table.csv")


def test_wmap_temperature(shared, tmp_path):
    rows = ["K,22.8,60", "Ka,33,60", "Q,40.7,60", "V,60.8,60", "W,93.5,60"]
    pattern = str(shared / "data/wmap9/wmap_band_smth_imap_r7_9yr_{name}_v5.fits")
    dataset = {"instrument": table(tmp_path, rows), "maps": {"total": pattern}}
    run_steps(
        {"datasets": {"wmap": dataset}, "field": "T", "methods": "NILC", "lmax": 64, "fwhm_arcmin": 240}, tmp_path
    )
    cleaned, poles = hp.read_map(tmp_path / "wmap/0000/maps/NILC.fits"), np.abs(latitude(128)) > 40
    band = hp.smoothing(1e3 * hp.read_map(pattern.format(name="V")), np.radians(15**0.5), lmax=64, iter=0)
    assert np.corrcoef(cleaned[poles], band[poles])[0, 1] > 0.95
    assert cleaned[poles].std() == pytest.approx(band[poles].std(), rel=0.1)


@pytest.mark.slow
def test_the_first_wmap_method_is_near_plancks_map_and_nilc_is_not(shared, tmp_path):
    text = (ROOT / "config/wmap.yaml").read_text()
    config = yaml.safe_load(text.replace("data/", f"{shared}/data/").replace(": config/", f": {ROOT}/config/"))
    run_steps(config, tmp_path)
    planck = hp.read_map(shared / "data/planck/map_nilc_nside_128.fits")
    mask = hp.read_map(shared / "data/planck/com_mask_cutoff_0.9_nside_128.fits")
    first, nilc = (
        rms_difference(hp.read_map(tmp_path / f"wmap/0000/maps/{name}.fits"), planck, mask)
        for name in (config["methods"][0]["name"], "NILC")
    )
    assert first < 5.9 < 9 < nilc


@pytest.mark.parametrize(("field", "masked"), [("B", False), ("T", True)])
def test_wmap_polarisation_files_with_and_without_a_cut(field, masked, shared, tmp_path):
    stem = shared / "data/wmap7/wmap_band_iqumap_r9_7yr_{name}_v4_udgraded32"
    mask = str(shared / "data/wmap7/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits")
    dataset = {
        "instrument": table(tmp_path, ["V,60.8,21", "W,93.5,13"]),
        "maps": {"total": f"{stem}{'_masked' * masked}.fits"},
        "unit": "mK_CMB",
        "footprint" if masked else "mask": mask,
    }
    run_steps({"datasets": {"wmap": dataset}, "field": field, "methods": "NILC", "lmax": 32}, tmp_path)
    cleaned = hp.read_map(tmp_path / "wmap/0000/maps/NILC.fits")
    assert np.array_equal(cleaned == hp.UNSEEN, (hp.read_map(mask) == 0) & masked)
    assert (20 if masked else 0.3) < cleaned[cleaned != hp.UNSEEN].std() < (80 if masked else 5)


def test_a_ground_survey_with_its_footprint(shared, tmp_path):
    folder, freqs, rng = shared / "data/ground", (27, 39, 93, 145, 225, 280), np.random.default_rng(0)
    seen = hp.ud_grade(hp.read_map(folder / "nhits_SAT_r7.FITS"), 32) > 0
    for freq in freqs:
        emission = hp.ud_grade(hp.read_map(folder / f"map_d1s1_equ_{freq:03}ghz_r7_uKcmb_qu.fits", (0, 1)), 32)
        noise = rng.normal(0, 0.05, emission.shape)
        for name, maps in {"total": emission + noise, "foregrounds": emission, "noise": noise}.items():
            write(
                tmp_path / f"{name}_{freq}.fits", np.where(seen, maps, hp.UNSEEN), coord=None, column_names=["Q", "U"]
            )
    dataset = {
        "instrument": table(tmp_path, [f"{freq},{freq},0" for freq in freqs]),
        "maps": {name: str(tmp_path / f"{name}_{{name}}.fits") for name in ("total", "foregrounds", "noise")},
        "footprint": str(folder / "nhits_SAT_r7.FITS"),
        "mask": str(folder / "mask_apodized_r7.fits"),
        "frame": "C",
    }
    (row,) = summary_of({"datasets": {"ground": dataset}, "methods": "cMILC03", "a_lens": 1, "lmax": 40}, tmp_path)
    assert 0 < row["r"] < 3 * row["sigma_r"] < 0.1
