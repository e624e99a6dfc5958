"""Each method's r from the channels' spectra alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cmilc_hpc.ilc.methods import Constraints, Method
from cmilc_hpc.likelihood.base import FitSettings, Test
from cmilc_hpc.likelihood.diagnostics import probability_to_exceed
from cmilc_hpc.likelihood.quasi import CrossFit, fit_gaussian
from cmilc_hpc.likelihood.robust_fit import SMALLEST_PTE, goodness_test
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.moments import mixing_matrix
from cmilc_hpc.spectra.channels import ChannelSpectra, CmbBandpowers, IlcWeights
from cmilc_hpc.spectra.moment_fit import fit_moments

NO_SYNC = "no channel measures the synchrotron, so r holds any that there is"
LARGEST_SYNC_SHIFT = 0.5  # In sigma_r. A convention: the bias that the validations allow.
NEEDS_MAPS = Test("the inputs, the splits and the mask", "they need maps", None)


@dataclass(frozen=True)
class ChannelFit:
    """A method's bandpowers and their fit. `robust` also has a note, and the tests of its verdict."""

    cmb: CmbBandpowers
    fit: CrossFit
    note: str = ""
    tests: Sequence[Test] = ()


@dataclass(frozen=True)
class ChannelFitter:
    """Fits any method to one sky. A bin takes the constraints of the scale whose peak, among `peaks`, is nearest."""

    spectra: ChannelSpectra
    bands: Sequence[Band]
    peaks: Sequence[int]
    settings: FitSettings
    _solved: dict[Constraints, IlcWeights] = field(default_factory=dict, repr=False)

    def fit(self, method: Method) -> ChannelFit:
        """Raises LinAlgError if a covariance is singular, and ConstraintError if the constraints cannot be met."""
        if method.is_robust:
            return self._robust(method)
        cmb = self.spectra.cross(self._weights(method.parts[0]), self._weights(method.parts[-1]))
        return ChannelFit(cmb, self._fit_r(cmb))

    def _fit_r(self, cmb: CmbBandpowers) -> CrossFit:
        np.linalg.cholesky(cmb.covariance)
        return fit_gaussian(cmb, lensing=self.settings.lensing, marginalise=self.settings.marginalise_lensing)

    def _weights(self, method: Method) -> IlcWeights:
        scales = [method.scales[index] for index in np.abs(self.spectra.centres[:, None] - self.peaks).argmin(axis=1)]
        for scale in set(scales) - self._solved.keys():
            mixing = mixing_matrix(self.bands, scale.all_moments, scale.pivots)
            self._solved[scale] = self.spectra.weights(mixing, [fraction for _, fraction in scale.partial])
        solved = list(enumerate(map(self._solved.__getitem__, scales)))
        return IlcWeights(
            np.array([weights.values[index] for index, weights in solved]),
            np.array([weights.response[index] for index, weights in solved]),
        )

    def _robust(self, method: Method) -> ChannelFit:
        moments = fit_moments(self.spectra, self.bands, method.scales[0].pivots)
        fit, pte = self._fit_r(moments.cmb), probability_to_exceed(moments.chi2, moments.dof)
        finding = f"p = {pte:.2g} at a roughness of {moments.roughness:g}"
        tests = [Test("the foregrounds' model, by the spectra that hold no CMB", finding, pte >= SMALLEST_PTE)]
        if moments.unseen_sync is not None:
            shift = float(fit.to_r @ moments.unseen_sync) / fit.sigma_r
            tests.append(
                Test(
                    "what a clean patch's synchrotron would add", f"{shift:z.1f} sigma", abs(shift) < LARGEST_SYNC_SHIFT
                )
            )
        tests += [goodness_test(fit.chi2, fit.dof), NEEDS_MAPS]
        return ChannelFit(moments.cmb, fit, "" if moments.unseen_sync is None else NO_SYNC, tests)
