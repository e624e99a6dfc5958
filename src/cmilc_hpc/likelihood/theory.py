"""The theory, as one of a dataset's masks sees it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmilc_hpc.common.types import Array
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.spectra.bandpowers import Estimator
from cmilc_hpc.spectra.master import Binning


@dataclass(frozen=True)
class MaskedTheory:
    """The lensed CMB and tensors of r = 1 through one estimator. The bins up to the centre `fit_lmax` are fitted."""

    analysis: Analysis
    binning: Binning
    fit_lmax: int
    estimator: Estimator
    f_sky: float

    @cached_property
    def fitted(self) -> Array:
        """Return which bins enter the likelihoods."""
        return self.binning.centres <= self.fit_lmax

    @cached_property
    def spectra(self) -> Array:
        """Return C_l of the lensed CMB and of the tensors."""
        return np.array(theory(2 * self.analysis.field, self.analysis.lmax))

    @cached_property
    def bandpowers(self) -> Array:
        """Return the bandpowers of `spectra`. Measured ones have been divided by the lensed CMB's transfer."""
        transfer = self.estimator.transfer
        return self.spectra @ self.estimator.master.windows.T * transfer / transfer[0]
