"""The likelihoods of r. Each is one file, and one line here. Its name is then a value of the summary's `likelihood`."""

from cmilc_hpc.likelihood.base import Likelihood
from cmilc_hpc.likelihood.data import DataLikelihood
from cmilc_hpc.likelihood.residual import ResidualLikelihood

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "residual": ResidualLikelihood,
    "data": DataLikelihood,
}
