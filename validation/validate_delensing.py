"""Print what a lensing template gains when the fit must measure its share, as for a file, and when it is told it.

Usage: python validation/validate_delensing.py NSIDE REALISATIONS
"""

import sys
from dataclasses import replace

import numpy as np
from in_memory import Simulation, dataset_of

from cmilc_hpc import pipeline
from cmilc_hpc.common import Array

LEFT = 0.3
CASES = {"none": None, "share measured": "file", "share known": "simulated"}


def fit_realisations(nside: int, count: int, model: str = "pysm") -> dict[str, Array]:
    """Return each case's r and sigma_r, (2, realisation), for PICO's NILC on skies of r = 0."""
    given = {"instrument": "pico", "sky": {"model": model, "nside": nside, "splits": True}}
    dataset = dataset_of(given, methods="NILC", a_lens=LEFT)
    shared = Simulation(dataset)
    settings = [replace(dataset.fit_settings, lensing_template=kind) for kind in CASES.values()]
    likelihoods = [pipeline.make_likelihoods(dataset, shared.theory, one)["marginal"] for one in settings]
    names = [one.template(LEFT) for one in settings if one.lensing_template]

    def fit(number: int) -> list[tuple[float, float]]:
        channels = pipeline.simulate(dataset, shared.telescope, shared.foregrounds, number)
        spectra = shared.measure(
            channels, "NILC", dict.fromkeys(names, shared.telescope.lensing_template(number, LEFT))
        )
        fits = (one.fit({"": spectra})[""].fits[LEFT][0] for one in likelihoods)
        return [(one.r, one.sigma_r) for one in fits]

    return dict(zip(CASES, np.transpose([fit(number) for number in range(count)], (1, 2, 0)), strict=True))


def main(nside: int, count: int) -> None:
    """Print a Markdown table."""
    found = fit_realisations(nside, count)
    print("| Template | Mean pull | Scatter of the pulls | sigma_r | Over that with none |\n" + "|---" * 5 + "|")
    for name, (r, sigma) in found.items():
        pulls, ratio = r / sigma, sigma.mean() / found["none"][1].mean()
        print(f"| {name} | {pulls.mean():+.2f} | {pulls.std(ddof=1):.2f} | {sigma.mean():.2e} | {ratio:.2f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
