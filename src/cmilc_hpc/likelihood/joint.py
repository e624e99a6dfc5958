"""The likelihood `marginal` as a function of r, the residual foregrounds and the lensing, for plots and samplers."""

from dataclasses import dataclass, fields

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood.hamimeche_lewis import ChiSquared, DataFit


@dataclass(frozen=True)
class JointLikelihood(ChiSquared):
    """The likelihood of docs/method.md (22), with the residual's amplitude α as a parameter. The fields are saved.

    α is the residual's mean D_l under the mask, in uK_CMB². `cross` has the zones' estimate of it subtracted, and
    `covariance` includes the error of that.

    Attributes:
        shape: φ, (bin), the change of the bandpowers for a unit change of α.
        residual: α and its error, as the zones alone measure them.
        best: The fitted (r, lensing).
        amplitudes: The amplitudes of lensing over which the posterior of r is summed.
    """

    shape: Array
    residual: Array
    best: Array
    amplitudes: Array

    @classmethod
    def of(cls, fit: DataFit, shape: Array, residual: Array) -> "JointLikelihood":
        """Return it from the fit that marginalised the residual."""
        inherited = {field.name: getattr(fit.function, field.name) for field in fields(ChiSquared)}
        return cls(
            **inherited, shape=shape, residual=residual, best=np.array([fit.r, fit.lensing]), amplitudes=fit.amplitudes
        )

    def arrays(self) -> dict[str, Array]:
        """Return the fields by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def log_likelihood(
        self, r: Array | float, residual: Array | float | None = None, lensing: Array | float | None = None
    ) -> Array:
        """Return ln L up to a constant. The arguments broadcast, and one that is None is marginalised.

        If the `residual` α lies δ from the zones' estimate, whose error is σ, then for the `deviations` X

            −2 ln L = (X − δ φ)ᵀ (Σ − σ² φ φᵀ)⁻¹ (X − δ φ) + δ² / σ².
        """
        if lensing is None:
            on_grid = [self.log_likelihood(r, residual, amplitude) for amplitude in self.amplitudes]
            return np.logaddexp.reduce(on_grid, axis=0)
        parameters = np.stack(np.broadcast_arrays(r, lensing), axis=-1)
        estimate, sigma = self.residual
        if residual is None or sigma == 0:
            return -self.chi2(parameters) / 2
        delta = np.asarray(residual) - estimate
        deviations = self.deviations(parameters) - delta[..., None] * self.shape
        weight = np.linalg.inv(self.covariance - sigma**2 * np.outer(self.shape, self.shape))
        return -(np.sum(deviations @ weight * deviations, axis=-1) + (delta / sigma) ** 2) / 2

    def best_residual(self) -> tuple[float, float]:
        """Return α at the best fit, and its error when r is free.

        With k = σ² Σ⁻¹ φ, the bandpowers move the zones' estimate by k · X. For the tensors' bandpowers T, its variance
        becomes σ² (1 − k · φ) + (k · T)² / (Tᵀ Σ⁻¹ T).
        """
        estimate, sigma = self.residual
        tensor = self.templates[0]
        gain = sigma**2 * np.linalg.solve(self.covariance, self.shape)
        r_variance = 1 / (tensor @ np.linalg.solve(self.covariance, tensor))
        variance = sigma**2 * (1 - gain @ self.shape) + (gain @ tensor) ** 2 * r_variance
        return float(estimate + gain @ self.deviations(self.best)), float(max(variance, 0) ** 0.5)
