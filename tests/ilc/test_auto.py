"""The choices of `auto`, on covariances whose modes are known."""

import numpy as np
import pytest
from scipy.optimize import brentq

from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.ilc.solvers.auto import choose_constraints, foreground_modes
from cmilc_hpc.ilc.weights import ConstraintError
from cmilc_hpc.sky.bands import delta_band

BANDS = [delta_band(freq_ghz) for freq_ghz in (30, 45, 70, 100, 150, 220, 280, 350)]
# Akaike's criterion: one more mode is worth its parameter if its power over the noise has λ − ln λ − 1 > 2.
AKAIKE = brentq(lambda power: power - np.log(power) - 3, 1, 10)


def covariances(powers, seed, cmb_power=1e3):
    """Return those of the sky and of correlated noise. In units of the noise, the sky has modes of these `powers`."""
    rng = np.random.default_rng(seed)
    count = len(BANDS)
    root = np.diag(rng.uniform(1, 5, count)) + np.tril(rng.normal(0, 0.3, (count, count)), -1)
    cmb = np.linalg.solve(root, np.ones(count))
    modes = np.linalg.qr(np.column_stack([cmb, rng.normal(size=(count, len(powers)))]))[0][:, 1:]
    # A mode's likeness to the CMB must not count.
    modes += np.outer(cmb, rng.normal(size=len(powers)))
    sky = np.eye(count) + cmb_power * np.outer(cmb, cmb) + modes * (np.array(powers) - 1) @ modes.T
    return root @ sky @ root.T, root @ root.T


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("powers", "count"),
    [([], 0), ([1e6, 300, 9], 3), ([1e4, 2, 1.5], 1), ([50, 1.001 * AKAIKE], 2), ([50, 0.999 * AKAIKE], 1)],
)
def test_modes_above_akaikes_threshold_are_counted_in_any_basis(powers, count, seed):
    sky, noise = covariances(powers, seed)
    for basis in (np.eye(len(BANDS)), np.linalg.inv(np.linalg.cholesky(sky))):
        assert foreground_modes(basis @ sky @ basis.T, basis @ noise @ basis.T, basis.sum(axis=1)) == count


@pytest.mark.parametrize(("modes", "moments"), [(0, 0), (1, 2), (2, 3), (3, 3), (4, 4), (7, 5)])
def test_the_count_sets_how_many_moments_are_constrained(modes, moments):
    chosen, reason = choose_constraints(*covariances([100] * modes, 0), np.eye(len(BANDS)), BANDS, Constraints())
    assert chosen.all_moments == ("dust", "sync", "dust_beta", "dust_temp", "sync_beta")[:moments]
    assert reason.startswith(f"{modes} foreground mode")


def test_splits_that_do_not_differ_are_refused():
    sky, noise = covariances([100], 0)
    with pytest.raises(ConstraintError, match="splits do not differ"):
        foreground_modes(sky, 0 * noise, np.ones(len(BANDS)))
