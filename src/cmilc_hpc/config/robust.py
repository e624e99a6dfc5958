"""Whether a dataset gets the method `robust`, and what that brings with it."""

from dataclasses import replace

from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.ilc.methods import ROBUST, Constraints, Method
from cmilc_hpc.likelihood.robust_fit import LEAST_CROSSED_CHANNELS
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.spectra.robust import WIDEST_BIN


def _lack(setup: Setup) -> str:
    """Return what `robust` needs of a dataset and does not find, or ""."""
    if not setup.differences:
        return "`splits`"
    if setup.binning.lmin + WIDEST_BIN > setup.pivots_lmax + 1:
        return f"{WIDEST_BIN} multipoles between spectra.lmin and l = {setup.pivots_lmax}"
    if len({setup.channels[key].band for key in setup.polarised_channels}) < 2:
        return f"two frequencies that resolve l = {setup.pivots_lmax}"
    return ""


def with_robust(setup: Setup, wanted: MethodList, problems: Problems) -> tuple[Setup, MethodList]:
    """Return the set-up with `robust` if it is wanted and can be had, and the methods that are to run beside it.

    It writes no map, so NILC is run where the user lists nothing else. With few channels it needs NILC itself.
    """
    if not wanted.robust:
        return setup, wanted
    beside = wanted if wanted.entries else wanted.with_nilc()
    if setup.analysis.field != "B":
        return setup, beside
    if lack := _lack(setup):
        if wanted.named or setup.differences:
            problems.notes.append(f"`robust` is not run, so there is no result.csv for these maps: it needs {lack}.")
        return setup, beside
    robust = Method(ROBUST, (Constraints(pivots=wanted.default.pivots, solver=ROBUST),))
    is_crossed = len(setup.polarised_channels) >= LEAST_CROSSED_CHANNELS
    return replace(setup, robust=robust), beside if is_crossed else wanted.with_nilc()
