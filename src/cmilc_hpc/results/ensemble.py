"""The summary of a dataset of several realisations: the statistics of r, and the bandpowers' mean and covariance."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.io.tables import Row
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.likelihood.base import MaskedTheory, rows_of
from cmilc_hpc.results.summary import grouped

R_TABLE, MEAN_TABLE, COVARIANCE_TABLE = "ensemble.csv", "ensemble_bandpowers.csv", "ensemble_covariance.csv"
R_NUMBERS = (
    *("a_lens", "count", "failed", "true_r", "mean_r", "scatter_r", "mean_sigma_r"),
    *("mean_pull", "scatter_pull", "coverage_68", "coverage_95"),
)
MEAN_NUMBERS = ("ell", "fitted", "count", "mean", "scatter", "lensed_theory", "tensor_theory")
COVARIANCE_NUMBERS = ("ell", "other_ell", "covariance", "correlation")
FILES = {
    R_TABLE: ("method", "likelihood", *R_NUMBERS),
    MEAN_TABLE: ("method", "spectrum", *MEAN_NUMBERS),
    COVARIANCE_TABLE: ("method", "spectrum", *COVARIANCE_NUMBERS),
}
SPECTRA = ("total", "cross")


def _scatter(values: Array) -> float | None:
    return float(values.std(ddof=1)) if len(values) > 1 else None


def statistics_of_r(summary: Sequence[Row], true_r: float) -> Iterator[Row]:
    """Yield a row for each method, level and likelihood. A forecast estimates no r, so it has no pulls or coverage."""
    groups = grouped((row for row in summary if row["likelihood"]), "method", "a_lens", "likelihood")
    for (method, a_lens, likelihood), rows in groups.items():
        fits = [[row[name] for name in ("r", "sigma_r", "upper_95")] for row in rows if row.get("r") is not None]
        statistics = {"method": method, "a_lens": a_lens, "likelihood": likelihood}
        statistics |= {"count": len(fits), "failed": len(rows) - len(fits)}
        if fits:
            r, sigma_r, upper_95 = np.array(fits).T
            statistics |= {"mean_r": float(r.mean()), "scatter_r": _scatter(r), "mean_sigma_r": float(sigma_r.mean())}
        if fits and not LIKELIHOODS[likelihood].forecast:
            pulls = (r - true_r) / sigma_r
            statistics |= {"true_r": true_r, "mean_pull": float(pulls.mean()), "scatter_pull": _scatter(pulls)}
            statistics["coverage_68"] = float(np.mean(abs(pulls) <= 1))
            statistics["coverage_95"] = float(np.mean(upper_95 >= true_r))
        yield statistics


class RunningCovariance:
    """The mean and covariance of vectors that come one at a time, by Welford's update, which loses no digits."""

    def __init__(self, size: int) -> None:
        self.count, self.mean, self._squares = 0, np.zeros(size), np.zeros((size, size))

    def add(self, values: Array) -> None:
        """Take in one more."""
        self.count += 1
        change = values - self.mean
        self.mean += change / self.count
        self._squares += np.outer(change, change) * (1 - 1 / self.count)

    @property
    def covariance(self) -> Array:
        """Return the sample covariance. It needs two vectors."""
        return self._squares / (self.count - 1)


class EnsembleBandpowers:
    """Gathers each method's `SPECTRA`, in a memory that does not grow with the realisations."""

    def __init__(self, theory: MaskedTheory) -> None:
        self._theory = theory
        self._moments: dict[tuple[str, str], RunningCovariance] = {}
        self._theories: dict[str, dict[str, Array]] = {}

    def add(self, method: str, columns: dict[str, Array]) -> None:
        """Take in one realisation's columns of bandpowers.csv."""
        self._theories[method] = {name: values for name, values in columns.items() if name.endswith("_theory")}
        for name in (name for name in SPECTRA if name in columns):
            if (method, name) not in self._moments:
                self._moments[method, name] = RunningCovariance(len(columns[name]))
            self._moments[method, name].add(columns[name])

    def means(self) -> Iterator[Row]:
        """Yield a row for each method, spectrum and bin."""
        theory = self._theory
        shared = {"ell": theory.binning.centres, "fitted": theory.fitted.astype(int)}
        for (method, name), running in self._moments.items():
            scatter = {"scatter": running.covariance.diagonal() ** 0.5} if running.count > 1 else {}
            for row in rows_of(**shared, **self._theories[method], mean=running.mean, **scatter):
                yield row | {"method": method, "spectrum": name, "count": running.count}

    def covariances(self) -> Iterator[Row]:
        """Yield a row for each method, spectrum and pair of bins."""
        ell = self._theory.binning.centres.tolist()
        for (method, name), running in self._moments.items():
            covariance = running.covariance.tolist() if running.count > 1 else []
            for i, j in product(range(len(covariance)), repeat=2):
                scale = (covariance[i][i] * covariance[j][j]) ** 0.5
                row = {"method": method, "spectrum": name, "ell": ell[i], "other_ell": ell[j]}
                yield row | {"covariance": covariance[i][j], "correlation": covariance[i][j] / scale if scale else None}
