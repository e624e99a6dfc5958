"""Print what a lensing template gains when the fit must measure its share, as for a file, and when it is told it.

Usage: python scripts/validate_delensing.py NSIDE REALISATIONS
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np

from cmilc_hpc import pipeline
from cmilc_hpc.common import Array
from cmilc_hpc.config.load import validate
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.sky.simulation import Telescope
from cmilc_hpc.spectra.broad_bands import BroadBands
from cmilc_hpc.spectra.templates import Subtraction
from cmilc_hpc.sphere import sht

LEFT = 0.3
CASES = {"none": None, "share measured": "file", "share known": "simulated"}


def fit_realisations(nside: int, count: int, model: str = "pysm") -> dict[str, Array]:
    """Return each case's r and sigma_r, (2, realisation), for PICO's NILC on skies of r = 0."""
    given = {"instrument": "pico", "sky": {"model": model, "nside": nside, "splits": True}}
    dataset = make_plan(validate({"datasets": {"d": given}, "methods": "NILC", "a_lens": LEFT}, "config")).datasets["d"]
    telescope = Telescope(dataset.sky, dataset.analysis, dataset.pixels, None)
    foregrounds, survey = pipeline.observe_galaxy(dataset, telescope, dataset.galaxy)
    mask = pipeline.choose_mask(dataset, survey, None, (), 0)[0]
    masks = pipeline.make_masks(dataset, mask, survey.level, None, dataset.binning)[0]
    theory = pipeline.masked_theory(dataset, masks, dataset.binning, dataset.fit_lmax)
    settings = {name: replace(dataset.fit_settings, lensing_template=kind) for name, kind in CASES.items()}
    likelihoods = {name: pipeline.make_likelihoods(dataset, theory, one)["marginal"] for name, one in settings.items()}
    bands = BroadBands(dataset.binning, dataset.analysis.output_beam(), masks.estimators["full"].master)
    scales, spectrometer = pipeline.make_scales(dataset, None, None), pipeline.Spectrometer(dataset, masks.estimators)

    def fit(number: int) -> list[tuple[float, float]]:
        channels = pipeline.simulate(dataset, telescope, foregrounds, number)
        solved = pipeline.solve_all(dataset, scales, ["NILC"], partial(pipeline.needlet_maps, dataset, channels))
        spectra = spectrometer.measure(solved["NILC"])
        tracers = pipeline.trace(
            dataset, masks, dataset.binning, lambda key, half, lmax: sht.resize(channels[key][half], lmax)
        )
        names = [one.template(LEFT) for one in settings.values() if one.lensing_template]
        subtraction = Subtraction(masks, bands, tracers, dict.fromkeys(names, telescope.lensing_template(number, LEFT)))
        spectra = subtraction.measure(spectra, *(spectra.arrays[f"alm/{half}"] for half in dataset.halves))
        fits = (one.fit({"": spectra})[""].fits[LEFT][0] for one in likelihoods.values())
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
