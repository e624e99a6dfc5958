"""The likelihoods of r. Each is one file, and one line here. Its name is then a value of the summary's `likelihood`."""

from cmilc_hpc.likelihood.base import Likelihood
from cmilc_hpc.likelihood.data import DataLikelihood
from cmilc_hpc.likelihood.marginal import MarginalLikelihood
from cmilc_hpc.likelihood.nulls import NullTestTables
from cmilc_hpc.likelihood.residual import ResidualLikelihood
from cmilc_hpc.likelihood.robust import RobustLikelihood
from cmilc_hpc.likelihood.simulated import SimulatedLikelihood

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "residual": ResidualLikelihood,
    "data": DataLikelihood,
    "marginal": MarginalLikelihood,
    "simulated": SimulatedLikelihood,
    "robust": RobustLikelihood,
    "nulls": NullTestTables,
}


def headlines_first() -> list[str]:
    """Return the names in the order in which they are shown: the headline, the other estimates, the forecasts."""
    return sorted(LIKELIHOODS, key=lambda name: (not LIKELIHOODS[name].headline, LIKELIHOODS[name].forecast))
