"""The likelihood `marginal` as a function of r, the residual foregrounds and the lensing, for plots and samplers."""

from dataclasses import dataclass, fields

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood.hamimeche_lewis import ChiSquared, DataFit


@dataclass(frozen=True)
class JointLikelihood(ChiSquared):
    """The residual is its mean D_l under the mask, in uK_CMB². A change of it adds `shape` to the bandpowers.

    The zones measure it as `residual` = (mean, sigma). `cross` is without that mean, and `covariance` has its error.
    `best` is the fitted (r, lensing), and `amplitudes` are those of lensing that the posterior of r is summed over.
    """

    shape: Array
    residual: Array
    best: Array
    amplitudes: Array

    @classmethod
    def of(cls, fit: DataFit, shape: Array, residual: Array) -> "JointLikelihood":
        """Return it from the fit that marginalised the residual."""
        parts = {one.name: getattr(fit.function, one.name) for one in fields(ChiSquared)}
        return cls(
            **parts, shape=shape, residual=residual, best=np.array([fit.r, fit.lensing]), amplitudes=fit.amplitudes
        )

    def arrays(self) -> dict[str, Array]:
        """Return the fields by name."""
        return {one.name: getattr(self, one.name) for one in fields(self)}

    def log_likelihood(
        self, r: Array | float, residual: Array | float | None = None, lensing: Array | float | None = None
    ) -> Array:
        """Return ln L up to a constant. The arguments broadcast, and one that is None is marginalised."""
        if lensing is None:
            return np.logaddexp.reduce([self.log_likelihood(r, residual, one) for one in self.amplitudes], axis=0)
        parameters, (mean, sigma) = np.stack(np.broadcast_arrays(r, lensing), axis=-1), self.residual
        if residual is None or sigma == 0:
            return -np.sum(self.residuals(parameters) ** 2, axis=-1) / 2
        change = np.asarray(residual) - mean
        deviations = self.deviations(parameters) - change[..., None] * self.shape
        weight = np.linalg.inv(self.covariance - sigma**2 * np.outer(self.shape, self.shape))
        return -(np.sum(deviations @ weight * deviations, axis=-1) + (change / sigma) ** 2) / 2

    def best_residual(self) -> tuple[float, float]:
        """Return the residual at the best fit, and its error when r is free."""
        (mean, sigma), tensor = self.residual, self.templates[0]
        gain, along = np.linalg.solve(self.covariance, np.array([sigma**2 * self.shape, tensor]).T).T
        variance = sigma**2 * (1 - gain @ self.shape) + (gain @ tensor) ** 2 / (along @ tensor)
        return float(mean + gain @ self.deviations(self.best)), float(max(variance, 0) ** 0.5)
