"""The taper of a mask, against distances that are found by brute force."""

import healpy as hp
import numpy as np
import pytest

from cmilc_hpc.sphere.apodisation import taper


@pytest.mark.parametrize("nside", [8, 160])
def test_the_taper_follows_the_distance_to_the_nearest_masked_pixel(nside):
    directions = np.array(hp.pix2vec(nside, np.arange(12 * nside**2))).T
    rng = np.random.default_rng(nside)
    inside = (directions[:, 2] < 0.9) & (rng.random(len(directions)) > 10 / len(directions))
    chosen = rng.choice(len(directions), 300)
    cosine = (directions[chosen] @ directions[~inside].T).max(axis=1)
    x = np.minimum(np.sqrt(np.maximum(1 - cosine, 0) / (1 - np.cos(np.radians(20)))), 1)
    assert taper(inside, 20)[chosen] == pytest.approx((1 - np.cos(np.pi * x)) / 2, abs=1e-6)
    assert np.all(taper(np.ones(len(inside), bool), 20) == 1)
