"""From a method's stored spectra to r, by either likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmilc_hpc.common.types import Array
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.io.records import Record
from cmilc_hpc.likelihood.data import (
    BandpowerModel,
    CrossSpectrum,
    DataFit,
    debiased_cross,
    fit_data,
    tensor_response,
)
from cmilc_hpc.likelihood.residual import Fit, fit_residual
from cmilc_hpc.results.spectra import Spectra
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.sphere import sht


def cross_spectrum(spectra: Spectra, mask: str = "full", bins: Array | slice = slice(None)) -> CrossSpectrum:
    """Return the splits' cross bandpowers in some bins, corrected for the ILC bias of a white signal."""
    mean, difference, shares = (
        spectra.arrays[f"splits/{mask}/{name}"][..., bins] for name in ("mean", "difference", "ilc_share")
    )
    cross = debiased_cross(mean, difference, shares[0])
    return CrossSpectrum(cross, tensor_response(*shares), difference, spectra.arrays[f"splits/{mask}/unevenness"])


@dataclass(frozen=True)
class MaskedTheory:
    """The theory as one of a dataset's masks sees it. `arrays` is that mask's group in mask.h5."""

    dataset: Dataset
    arrays: dict[str, Array]
    f_sky: float

    @classmethod
    def read(cls, dataset: Dataset, record: Record, mask: str = "full") -> "MaskedTheory":
        """Load one mask from the output of the `mask` rule."""
        return cls(dataset, record.group(mask), record.details["f_sky"])

    @cached_property
    def fitted(self) -> Array:
        """Return which bins enter the likelihoods."""
        return self.dataset.binning.centres <= self.dataset.fit_lmax

    @cached_property
    def spectra(self) -> Array:
        """Return C_l of the lensed CMB and of tensors with r = 1."""
        return np.array(theory(2 * self.dataset.analysis.field, self.dataset.analysis.lmax))

    @cached_property
    def bandpowers(self) -> Array:
        """Return the bandpowers of `spectra`. The stored ones have been divided by the lensed CMB's transfer."""
        return self.spectra @ self.arrays["windows"].T * self.arrays["transfer"] / self.arrays["transfer"][0]

    def residual_fit(self, foregrounds: Array, noise: Array, a_lens: float) -> Fit:
        """Return the paper's fit, from the bandpowers of the cleaned foregrounds and noise."""
        binning, fitted = self.dataset.binning, self.fitted
        return fit_residual(
            foregrounds=foregrounds[fitted],
            noise=noise[fitted],
            lensing=a_lens * self.bandpowers[0, fitted],
            tensor=self.bandpowers[1, fitted],
            modes=(2 * binning.centres[fitted] + 1) * self.f_sky * binning.delta_ell,
        )

    @cached_property
    def model(self) -> BandpowerModel:
        """Return what the `data` likelihood expects of the fitted bins."""
        analysis, fitted = self.dataset.analysis, self.fitted
        ell, beam = np.arange(analysis.lmax + 1), analysis.output_beam()
        white = 1.0 * (ell >= 2)
        coupling = sht.coupling_kernel(sht.cross_spectrum(self.arrays["alm"], self.arrays["alm"]), analysis.lmax)
        coupling *= 2 * ell + 1
        # The narrow-kernel approximation holds best for spectra that have been through the mask once.
        masked = np.vstack([self.spectra, white]) * beam**2 @ coupling.T / coupling[analysis.lmax // 4].sum()
        return BandpowerModel(
            centres=self.dataset.binning.centres[fitted],
            lensing=self.bandpowers[0, fitted],
            tensor=self.bandpowers[1, fitted],
            white=self.arrays["windows"][fitted] @ white,
            masked_spectra=masked,
            decoupling=self.arrays["decoupling"][fitted],
            kernel=sht.coupling_kernel(self.arrays["squared_spectrum"], analysis.lmax),
        )

    def data_fit(self, spectra: Spectra, mask: str, *, lensing: float, marginalise: bool) -> DataFit:
        """Return the fit of the splits' cross-spectrum under this mask, which is named `mask` in `spectra`."""
        return fit_data(
            cross_spectrum(spectra, mask, self.fitted), self.model, lensing=lensing, marginalise=marginalise
        )

    def cross_bandpowers(self, spectra: Spectra, r: float) -> Array:
        """Return the cross bandpowers to publish, with the tensor power that is lost at this r put back."""
        spectrum = cross_spectrum(spectra)
        whole = self.arrays["windows"] @ self.spectra[1]
        return spectrum.cross + r * (whole - self.bandpowers[1] * spectrum.tensor_response)
