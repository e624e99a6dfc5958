"""Whether a dataset gets the method `robust`, and what that brings with it."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import MethodConfig
from cmilc_hpc.ilc.methods import NULL_TESTS, ROBUST, Constraints, Method
from cmilc_hpc.likelihood.robust_fit import DEEP_NILC, LARGEST_INDEX_COST, LEAST_CROSSED_CHANNELS
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.moments import Pivots
from cmilc_hpc.sky.simulation import noise_spectrum
from cmilc_hpc.spectra.robust import WIDEST_BIN, index_cost

NILC = MethodConfig(name="NILC")
# Its covariance follows the mask, and so the deep sky, to this share of the footprint's own weight.
DEEP = MethodConfig(name=DEEP_NILC, base="NILC", masked_weight=0.001)
# The maps' own noise decides, and may be deeper or shallower than the table says. A convention.
COST_MARGIN = 0.8


def _lack(setup: Setup) -> str:
    """Return what `robust` needs of a dataset and does not find, or ""."""
    if not setup.differences:
        return "`splits`"
    if setup.binning.lmin + WIDEST_BIN > setup.pivots_lmax + 1:
        return f"{WIDEST_BIN} multipoles between spectra.lmin and l = {setup.pivots_lmax}"
    if len({setup.channels[key].band for key in setup.polarised_channels}) < 2:
        return f"two frequencies that resolve l = {setup.pivots_lmax}"
    return ""


def _may_be_shallow(setup: Setup, pivots: Pivots, *, is_survey: bool) -> bool:
    """Say whether the table's depths may be too shallow for the cross. Without those, a survey's maps may be."""
    channels = [setup.channels[key] for key in setup.polarised_channels]
    ell = (setup.binning.lmin + setup.pivots_lmax) // 2
    if not all(channel.depth_p_uk_arcmin for channel in channels):
        return is_survey
    noise = np.array([noise_spectrum(channel, "B", ell)[ell] for channel in channels])
    lensing = setup.analysis.theory.spectra("BB", ell)[0][ell]
    return index_cost([channel.band for channel in channels], noise, lensing, pivots) > COST_MARGIN * LARGEST_INDEX_COST


def with_robust(
    setup: Setup, wanted: MethodList, problems: Problems, footprints: Collection[object]
) -> tuple[Setup, MethodList]:
    """Return the set-up with `robust` if it is wanted and can be had, and the methods that are to run beside it.

    It writes no map, so NILC is run where the user lists nothing else. With few or shallow channels it needs NILC
    itself, or DEEP where several surveys may be joined. `footprints` are the channels' distinct hit maps, or None.
    """
    if not wanted.robust:
        return setup, wanted
    beside = wanted if wanted.entries else wanted.with_method(NILC)
    if setup.analysis.field != "B":
        return setup, beside
    if lack := _lack(setup):
        if wanted.named or setup.differences:
            problems.notes.append(f"`robust` is not run, so there is no result.csv for these maps: it needs {lack}.")
        return setup, beside
    robust = Method(ROBUST, (Constraints(pivots=wanted.default.pivots, solver=ROBUST),))
    has_few, is_survey = len(setup.polarised_channels) < LEAST_CROSSED_CHANNELS, any(footprints)
    if has_few or _may_be_shallow(setup, wanted.default.pivots, is_survey=is_survey or not setup.pixels.is_whole):
        is_joint = len(footprints) > 1 or (is_survey and not has_few)
        beside = beside.with_method(DEEP, last=True) if is_joint else beside.with_method(NILC)
    return replace(setup, robust=robust), beside


def with_tests(setup: Setup, problems: Problems, *, is_observed: bool) -> Setup:
    """Where `robust` is not run, give one observed sky its null tests all the same, and name what else needs it."""
    if setup.robust or setup.analysis.field != "B":
        return setup
    if setup.stability:
        problems.faults.append("`stability` varies the method `robust`. List that, with `splits`, or remove the key.")
    if setup.has_errors:
        problems.notes.append("only `robust` carries the table's errors of calibration into sigma_r, and is not run.")
    if is_observed and setup.measures_r and not _lack(setup):
        return replace(setup, robust=Method(NULL_TESTS, (Constraints(solver=ROBUST),)))
    return setup


def depth_notes(setup: Setup, footprints: Collection[object]) -> list[str]:
    """Say what to set if the channels' depths follow different maps, and some method is blind to the mask."""
    if len(footprints) < 2 or not setup.measures_r or all(method.needs_mask for method in setup.methods.values()):
        return []
    return [
        "the channels have different footprints. A survey's noisy rim then shifts weight to the other channels, which "
        "can raise sigma_r by a quarter. To prevent that, list each method as in "
        f"`{{name: mine, base: cMILC06, masked_weight: {DEEP.masked_weight}}}`."
    ]
