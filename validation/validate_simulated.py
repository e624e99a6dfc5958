"""Print how the pulls of the likelihood `simulated` hold.

Usage: python validation/validate_simulated.py validation/simulated.yaml     after running that config
       python validation/validate_simulated.py OBSERVATIONS SIMULATIONS R           the step for the ILC bias

The second cleans each observation with its own weights, and passes a new suite of r = 0 through them.

Both are of LiteBIRD at nside 32, with the synthetic foregrounds and 10 bins. In the first, Reshuffled is the mean pull
and the scatter over 20 other divisions of the same 500 skies, which brings the two lowest scatters, 0.81 and 0.85, to
0.97. With `200 30 0` and `200 30 0.01`, the second gave mean pulls of −0.19 to +0.02, and of −0.67 to −0.25 without the
correction for the ILC bias.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
import yaml
from in_memory import Simulation, dataset_of

from cmilc_hpc.common import Array
from cmilc_hpc.config.load import validate
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.likelihood.base import Suite
from cmilc_hpc.likelihood.simulated import SimulatedLikelihood
from cmilc_hpc.pipeline.cleaning import Weights
from cmilc_hpc.pipeline.fitting import masked_theory
from cmilc_hpc.pipeline.simulated import simulate
from cmilc_hpc.results.ensemble import R_NUMBERS, R_TABLE
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import read_realisation
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.stored import read_masks
from cmilc_hpc.results.suite import stored_suite
from cmilc_hpc.sky.simulation import Telescope
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.workflow.rules import graph_of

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
    skies = [spectra for _, spectra in suite.read()] + [
        read_realisation(store, dataset, number) for number in dataset.numbers
    ]
    with store.open(Job("mask", dataset.folder)) as record:
        theory = masked_theory(dataset, read_masks(record, dataset), dataset.fit_lmax)
    statistics: dict[str, list[tuple[float, float]]] = {name: [] for name in dataset.methods}
    for _ in range(DIVISIONS):
        members, others = np.split(rng.permutation(len(skies)), [suite.size])
        drawn = replace(suite, read={number: skies[number] for number in members}.items)
        likelihood = SimulatedLikelihood(theory, dataset.fit_settings, drawn)
        results = [likelihood.fit(skies[number]) for number in others]
        for name in statistics:
            pulls = [(fit := result[name].fits[1.0][0]).r / fit.sigma_r for result in results]
            statistics[name].append((fmean(pulls), stdev(pulls)))
    return {name: np.mean(values, axis=0) for name, values in statistics.items()}


def other_skies(path: Path) -> None:
    """Print the summary of each ensemble that names a suite."""
    plan = make_plan(validate(yaml.safe_load(path.read_text()), str(path)))
    print_header(
        "Weights", "Spectrum", "r", "Method", "sigma_r", "Mean pull", "Scatter", "68%", "95%", "Poor fits", "Reshuffled"
    )
    for dataset in (dataset for dataset in plan.datasets.values() if dataset.suite and dataset.realisations > 1):
        folder = plan.outdir / dataset.folder
        fits = read_table(folder / "simulated.csv")
        again = reshuffled(graph_of(plan), dataset) if dataset.true_r == 0 else {}
        for row in (row for row in read_table(folder / R_TABLE, R_NUMBERS) if row["likelihood"] == "simulated"):
            poor = fmean(bool(fit["warnings"]) for fit in fits if fit["method"] == row["method"])
            print(
                f"| {'borrowed' if dataset.weights_from else 'own'} | {fits[0]['spectrum']} | {row['true_r']:g} "
                f"| {row['method']} | {row['mean_sigma_r']:.2e} | {row['mean_pull']:+.2f} | {row['scatter_pull']:.2f} "
                f"| {row['coverage_68']:.1%} | {row['coverage_95']:.1%} | {poor:.1%} | "
                + ("{:+.2f}, {:.2f} |".format(*again[row["method"]]) if again else "|")
            )


def clean(simulation: Simulation, number: int) -> tuple[dict[str, Spectra], Weights]:
    """Return a realisation's spectra, with no template taken off, and its weights."""
    drawn = simulate(simulation.setup, simulation.telescope, simulation.foregrounds, number)
    # The known CMB is of use only where the foregrounds and the noise are cleaned too.
    ((field, cleaned),) = simulation.driver.clean(lambda _: replace(drawn, cmb=None), METHODS).items()
    spectra = {name: simulation.driver.recombine({field: cleaned.scales[name]}).without_maps() for name in METHODS}
    return spectra, [{name: cleaned.scales[name][scale.index] for name in METHODS} for scale in simulation.scales]


class Observations:
    """Skies of some r, each with its own weights and a suite that is cleaned with them."""

    def __init__(self, r: float, simulations: int) -> None:
        given = {"instrument": "litebird", "sky": {"nside": 32, "splits": True, "r": r, "seed": 320 + round(1e3 * r)}}
        dataset = dataset_of(given, methods=list(METHODS), a_lens=1, spectra={"delta_ell": 6})
        whole = Simulation.of(dataset)
        self.size, self.theory = simulations, masked_theory(dataset, whole.masks, dataset.fit_lmax)
        # The likelihood reads only the splits under the mask `full`, so nothing else is cleaned or measured.
        setup = replace(dataset, components=dataset.halves, keeps_weights=True)
        masks = replace(whole.masks, estimators={"full": whole.masks.estimators["full"]})
        self.observed = replace(whole, setup=setup, masks=masks)
        null_sky = replace(dataset.sky, r=0.0, seed=dataset.sky.seed + 1000)
        self.null_telescope = Telescope(null_sky, dataset.analysis, dataset.pixels, None)

    def fits(self, number: int) -> Iterator[tuple[tuple[str, str, bool], tuple[float, float]]]:
        """Yield one observation's r and sigma_r, by spectrum, method, and whether the ILC bias is corrected."""
        spectra, weights = clean(self.observed, number)
        simulated = replace(self.observed, telescope=self.null_telescope, weights=weights)
        numbers = range(number * self.size, (number + 1) * self.size)
        members = {member: clean(simulated, member)[0] for member in numbers}
        key = "splits/full/ilc_share"
        plain = {name: Spectra(measured.arrays | {key: 0 * measured.arrays[key]}) for name, measured in spectra.items()}
        for spectrum in ("total", "cross"):
            suite = Suite(members.items, self.size, true_r=0.0, lensing=1.0, borrows=True, crossed=spectrum == "cross")
            likelihood = SimulatedLikelihood(self.theory, self.observed.setup.fit_settings, suite)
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
        ours, plain = (
            np.array([by_case[spectrum, name, corrected] for by_case in fits]).T for corrected in (True, False)
        )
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
