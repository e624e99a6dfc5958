"""Print how the pulls of the likelihood `simulated` hold.

Usage: python validation/validate_simulated.py validation/simulated.yaml     after running that config
       python validation/validate_simulated.py OBSERVATIONS SIMULATIONS R           the step for the ILC bias

The second cleans each observation with its own weights, and passes a new suite of r = 0 through them.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
import yaml
from in_memory import Simulation, dataset_of

from cmilc_hpc import pipeline
from cmilc_hpc.common import Array
from cmilc_hpc.config.load import validate
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.likelihood.base import Suite
from cmilc_hpc.likelihood.simulated import SimulatedLikelihood
from cmilc_hpc.results.ensemble import R_NUMBERS, R_TABLE
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import read_realisation
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.stored import read_masks
from cmilc_hpc.results.suite import stored_suite
from cmilc_hpc.sky.simulation import Telescope
from cmilc_hpc.spectra.bandpowers import Spectra

METHODS = ("NILC", "cMILC06")
DIVISIONS = 20


def print_header(*columns: str) -> None:
    """Start a Markdown table."""
    print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")


def reshuffled(store: Store, dataset: Dataset) -> dict[str, Array]:
    """Return each method's mean pull and scatter, as means over new divisions of these skies and the suite's.

    In one division, the chance of the suite's variance and that of the other skies' both move the scatter.
    """
    suite, rng = stored_suite(store, dataset, complete=True), np.random.default_rng(0)
    skies = [one for _, one in suite.read()] + [read_realisation(store, dataset, n) for n in dataset.numbers]
    with store.open(Job("mask", dataset.folder)) as record:
        theory = pipeline.masked_theory(dataset, read_masks(record, dataset), dataset.binning, dataset.fit_lmax)
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in dataset.methods}
    for _ in range(DIVISIONS):
        members, others = np.split(rng.permutation(len(skies)), [suite.size])
        drawn = replace(suite, read={n: skies[n] for n in members}.items)
        likelihood = SimulatedLikelihood(theory, dataset.fit_settings, drawn)
        results = [likelihood.fit(skies[n]) for n in others]
        for name in found:
            pulls = [(fit := one[name].fits[1.0][0]).r / fit.sigma_r for one in results]
            found[name].append((fmean(pulls), stdev(pulls)))
    return {name: np.mean(values, axis=0) for name, values in found.items()}


def other_skies(path: Path) -> None:
    """Print the summary of each ensemble that names a suite."""
    plan = make_plan(validate(yaml.safe_load(path.read_text()), str(path)))
    print_header(
        "Weights", "Spectrum", "r", "Method", "sigma_r", "Mean pull", "Scatter", "68%", "95%", "Poor fits", "Reshuffled"
    )
    for dataset in (one for one in plan.datasets.values() if one.suite and one.realisations > 1):
        folder = plan.outdir / dataset.folder
        fits = read_table(folder / "simulated.csv")
        again = reshuffled(Store(plan), dataset) if dataset.true_r == 0 else {}
        for row in (row for row in read_table(folder / R_TABLE, R_NUMBERS) if row["likelihood"] == "simulated"):
            poor = fmean(bool(fit["warnings"]) for fit in fits if fit["method"] == row["method"])
            print(
                f"| {'borrowed' if dataset.lender else 'own'} | {fits[0]['spectrum']} | {row['true_r']:g} "
                f"| {row['method']} | {row['mean_sigma_r']:.2e} | {row['mean_pull']:+.2f} | {row['scatter_pull']:.2f} "
                f"| {row['coverage_68']:.1%} | {row['coverage_95']:.1%} | {poor:.1%} | "
                + ("{:+.2f}, {:.2f} |".format(*again[row["method"]]) if again else "|")
            )


class Observations:
    """Skies of some r, each with its own weights and a suite that borrows them."""

    def __init__(self, r: float, simulations: int) -> None:
        given = {"instrument": "litebird", "sky": {"nside": 32, "splits": True, "r": r, "seed": 320 + round(1e3 * r)}}
        dataset = dataset_of(given, methods=list(METHODS), a_lens=1, spectra={"delta_ell": 6})
        self.size, self.setup = simulations, replace(dataset, components=dataset.halves, keeps_weights=True)
        self.shared, null = Simulation(dataset), replace(dataset.sky, r=0.0, seed=dataset.sky.seed + 1000)
        self.simulated = Telescope(null, dataset.analysis, dataset.pixels, None)
        self.spectrometer = pipeline.Spectrometer(self.setup, {"full": self.shared.masks.estimators["full"]})

    def clean(
        self, telescope: Telescope, number: int, weights: pipeline.Weights | None = None
    ) -> tuple[dict[str, Spectra], pipeline.Weights]:
        """Return a sky's spectra, and its weights."""
        setup, foregrounds, scales = self.setup, self.shared.foregrounds, self.shared.scales
        maps = partial(pipeline.needlet_maps, setup, pipeline.simulate(setup, telescope, foregrounds, number))
        parts = pipeline.solve_all(setup, scales, METHODS, maps, weights)
        spectra = {name: self.spectrometer.measure(one).without_alm() for name, one in parts.items()}
        return spectra, [{name: one[scale.index] for name, one in parts.items()} for scale in scales]

    def fits(self, number: int) -> Iterator[tuple[tuple[str, str, bool], tuple[float, float]]]:
        """Yield one observation's r and sigma_r, by spectrum, method, and whether the ILC bias is corrected."""
        spectra, weights = self.clean(self.shared.telescope, number)
        numbers = range(number * self.size, (number + 1) * self.size)
        members = {n: self.clean(self.simulated, n, weights)[0] for n in numbers}
        key = "splits/full/ilc_share"
        plain = {name: Spectra(one.arrays | {key: 0 * one.arrays[key]}) for name, one in spectra.items()}
        for spectrum in ("total", "cross"):
            suite = Suite(members.items, self.size, true_r=0.0, lensing=1.0, borrows=True, crossed=spectrum == "cross")
            likelihood = SimulatedLikelihood(self.shared.theory, self.setup.fit_settings, suite)
            for corrected in (True, False):
                for name, result in likelihood.fit(spectra if corrected else plain).items():
                    fit = result.fits[1.0][0]
                    yield (spectrum, name, corrected), (fit.r, fit.sigma_r)


def ilc_bias_step(count: int, simulations: int, r: float) -> None:
    """Print the pulls of observations, with and without the correction."""
    observations = Observations(r, simulations)
    fits = [dict(observations.fits(number)) for number in range(count)]
    print_header("Spectrum", "r", "Method", "sigma_r", "Mean pull", "Scatter", "Mean pull, uncorrected")
    for spectrum, name in product(("total", "cross"), METHODS):
        ours, plain = (np.array([one[spectrum, name, corrected] for one in fits]).T for corrected in (True, False))
        pulls = (ours[0] - r) / ours[1]
        cells = f"{pulls.mean():+.2f} | {pulls.std(ddof=1):.2f} | {np.mean((plain[0] - r) / plain[1]):+.2f}"
        print(f"| {spectrum} | {r:g} | {name} | {ours[1].mean():.2e} | {cells} |")


if __name__ == "__main__":
    match sys.argv[1:]:
        case [config]:
            other_skies(Path(config))
        case [count, simulations, r]:
            ilc_bias_step(int(count), int(simulations), float(r))
        case _:
            sys.exit(__doc__)
