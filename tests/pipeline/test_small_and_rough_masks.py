"""Masks that the errors do not fit: patches too small for the bins, and weights that scatter from pixel to pixel."""

import numpy as np
import pytest
from sky_files import galactic_mask, latitude
from validate_clean_skies import Survey, observe

from cmilc_hpc import separate
from cmilc_hpc.results.summary import SMALL_PATCH
from cmilc_hpc.spectra import masks
from cmilc_hpc.spectra.master import sky_fraction
from cmilc_hpc.spectra.patches import first_sound_multipole
from cmilc_hpc.spectra.robust import robust_binning


def disc(radius_deg, taper_deg, nside=32):
    return np.sin(np.pi / 2 * np.clip((latitude(nside) - 90 + radius_deg) / taper_deg, 0, 1)) ** 2


def fitted(mask, **spectra):
    _, maps = observe(Survey(0, nside=32, splits=2), None)
    splits = [[own[name] for own in maps.values()] for name in ("split_1", "split_2")]
    result = separate(None, "so_sat", splits=splits, mask=mask, methods=["robust"], a_lens=1, spectra=spectra)
    return result, {row["likelihood"]: row for row in result.table("summary")}


def test_a_patch_that_is_too_small_for_the_bins_is_named_and_its_cure_works():
    with pytest.warns(UserWarning, match=r"too small for the bins.*delta_ell to 24 or more"):
        result, rows = fitted(disc(12, 4))
    for name in ("data", "marginal"):
        assert (rows[name]["status"], rows[name]["note"]) == ("unconstrained", SMALL_PATCH)
    assert "r is that of the cross" in rows["robust"]["note"]
    assert result.table("robust_bandpowers")["ell"].min() > 40
    assert not any(SMALL_PATCH in row["note"] for row in fitted(disc(12, 4), lmin=24, delta_ell=24)[1].values())


def test_robust_fits_every_bin_on_a_wide_mask_and_none_on_a_speck():
    binning = robust_binning(2, 128)
    assert [first_sound_multipole(binning, f_sky) for f_sky in (0.25, 0.11, 1e-4)] == [2, 11, 129]


def test_a_rough_mask_gives_the_error_of_the_smooth_one():
    smooth = galactic_mask(32)
    with pytest.warns(UserWarning, match=r"`mask` scatters by \d+% between nearby pixels"):
        _, rough = fitted(smooth * np.random.default_rng(0).uniform(0, 1, smooth.size))
    assert rough["data"]["sigma_r"] == pytest.approx(fitted(smooth)[1]["data"]["sigma_r"], rel=0.12)


def test_only_scatter_counts_as_rough_and_evening_keeps_the_zeros():
    rng, smooth = np.random.default_rng(1), galactic_mask(64)
    holes = masks.without_holes(smooth, rng.normal(size=(1000, 3)), np.radians(0.5), np.radians(2))
    for mask in (smooth, holes, 1.0 * (holes > 0.5), disc(8, 8, 64), disc(4, 4, 64)):
        assert masks.roughness(mask) < masks.LARGEST_ROUGHNESS
    rough = smooth * rng.lognormal(0, 0.5, smooth.size) / 20
    assert masks.roughness(rough) > masks.LARGEST_ROUGHNESS
    assert np.array_equal(masks.evened(rough) > 0, smooth > 0)
    assert sky_fraction(masks.evened(rough)) == pytest.approx(sky_fraction(smooth), rel=0.1)
