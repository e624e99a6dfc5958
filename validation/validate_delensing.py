"""Print what a lensing template gains when the fit must measure its share, as for a file, and when it is told it.

Usage: python validation/validate_delensing.py NSIDE REALISATIONS

It fits PICO's NILC on d1s1 at r = 0. The docs' figures are from `64 200` and `256 40`.
"""

import sys
from dataclasses import replace

import numpy as np
from in_memory import Simulation, dataset_of

from cmilc_hpc.common import Array
from cmilc_hpc.pipeline.fitting import make_likelihoods, masked_theory
from cmilc_hpc.pipeline.simulated import simulate

LEFT = 0.3
CASES = {"none": None, "share measured": "file", "share known": "simulated"}


def fit_realisations(nside: int, count: int, model: str = "pysm") -> dict[str, Array]:
    """Return each case's r and sigma_r, (2, realisation), for PICO's NILC on skies of r = 0."""
    given = {"instrument": "pico", "sky": {"model": model, "nside": nside, "splits": True}}
    dataset = dataset_of(given, methods="NILC", a_lens=LEFT)
    simulation = Simulation.of(dataset)
    theory = masked_theory(dataset, simulation.masks, dataset.fit_lmax)
    cases = [replace(dataset.fit_settings, lensing_template=kind) for kind in CASES.values()]
    likelihoods = [make_likelihoods(dataset, theory, settings)["marginal"] for settings in cases]
    template_names = [settings.template(LEFT) for settings in cases if settings.lensing_template]

    def fit(number: int) -> list[tuple[float, float]]:
        realisation = simulate(dataset, simulation.telescope, simulation.foregrounds, number)
        templates = dict.fromkeys(template_names, simulation.telescope.lensing_template(number, LEFT))
        spectra = simulation.measure(replace(realisation, lensing_templates=templates))
        fits = (likelihood.fit(spectra)["NILC"].fits[LEFT][0] for likelihood in likelihoods)
        return [(fitted.r, fitted.sigma_r) for fitted in fits]

    return dict(zip(CASES, np.transpose([fit(number) for number in range(count)], (1, 2, 0)), strict=True))


def main(nside: int, count: int) -> None:
    """Print a Markdown table."""
    estimates = fit_realisations(nside, count)
    print("| Template | Mean pull | Scatter of the pulls | sigma_r | Over that with none |\n" + "|---" * 5 + "|")
    for name, (r, sigma) in estimates.items():
        pulls, ratio = r / sigma, sigma.mean() / estimates["none"][1].mean()
        print(f"| {name} | {pulls.mean():+.2f} | {pulls.std(ddof=1):.2f} | {sigma.mean():.2e} | {ratio:.2f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
