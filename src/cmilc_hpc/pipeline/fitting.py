"""The likelihoods of a dataset, and the theory that they fit."""

from collections.abc import Mapping
from dataclasses import replace

from cmilc_hpc.ilc.methods import ROBUST
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.likelihood.base import FitSettings, Likelihood, MaskedTheory, Suite
from cmilc_hpc.pipeline.filters import leakage_allowance
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.spectra.bandpowers import Masks
from cmilc_hpc.spectra.patches import first_sound_multipole
from cmilc_hpc.spectra.robust import robust_binning


def masked_theory(setup: Setup, masks: Masks, fit_lmax: int) -> dict[str, MaskedTheory]:
    """Return the theory as each mask sees it."""
    allowances = {**masks.allowances, **leakage_allowance(setup)}
    theory = {
        name: MaskedTheory(setup.analysis, setup.binning, fit_lmax, estimator, masks.f_sky, allowances)
        for name, estimator in masks.estimators.items()
    }
    if masks.robust:
        binning = robust_binning(setup.binning.lmin, setup.pivots_lmax)
        used = [key in setup.polarised_channels for key in setup.channels]
        allowances = {name: replace(each, amplitudes=each.amplitudes[..., used]) for name, each in allowances.items()}
        theory[ROBUST] = MaskedTheory(setup.analysis, binning, fit_lmax, masks.robust, masks.f_sky, allowances)
        theory[ROBUST] = replace(theory[ROBUST], fit_lmin=first_sound_multipole(binning, masks.f_sky))
        theory |= {f"{ROBUST}/{name}": replace(theory[ROBUST], estimator=each) for name, each in masks.varied.items()}
    return theory


def make_likelihoods(
    setup: Setup, theory: Mapping[str, MaskedTheory], settings: FitSettings, suite: Suite | None = None
) -> dict[str, Likelihood]:
    """Return the likelihoods that the dataset allows, ready to fit any realisation."""
    return {name: LIKELIHOODS[name](theory, settings, suite) for name in setup.likelihoods}
