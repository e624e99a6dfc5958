"""Print the pulls and errors of r from 2, 4 and 8 splits, from two of unequal depth, and from a mix of 8 and 2.

Each split's noise is drawn on its own, and the splits are combined as those of files are.

Usage: python validation/validate_splits.py [REALISATIONS]

The sky is that of `so_sat` on the whole sphere at nside 64, with r = 0.005 and foregrounds that cMILC03 nulls exactly.
All cases share their CMB.
"""

import sys
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from in_memory import Simulation, dataset_of

from cmilc_hpc.common import Array
from cmilc_hpc.pipeline.driver import Realisation
from cmilc_hpc.pipeline.fitting import make_likelihoods, masked_theory
from cmilc_hpc.pipeline.inputs import ChannelInputs, prepare_channel
from cmilc_hpc.pipeline.setup import Components
from cmilc_hpc.sky.inputs import Origin, with_sums
from cmilc_hpc.sky.simulation import gaussian_alm, noise_spectrum
from cmilc_hpc.sky.splits import SPLITS

R = 0.005
# Each case's true shares of the depth, the weights that the config gives, and any channels that have only two halves.
CASES = {
    "2 equal": ([1 / 2] * 2, None),
    "4 equal": ([1 / 4] * 4, None),
    "8 equal": ([1 / 8] * 8, None),
    "30% and 70%": ([0.3, 0.7], [0.3, 0.7]),
    "30% and 70%, weighted equally": ([0.3, 0.7], None),
    "8 equal, but 2 at 93 and 145 GHz": ([1 / 8] * 8, None, ("93", "145")),
}


class Survey:
    """A sky whose foregrounds cMILC03 nulls exactly, so that any offset is the estimator's. Noise rules its error."""

    def __init__(
        self, depths: Sequence[float], weights: Sequence[float] | None, halved: Sequence[str] = (), nside: int = 64
    ) -> None:
        sky = {"nside": nside, "r": R, "splits": len(depths)}
        sky |= {"beta_dust": [1.5, 0], "temp_dust_k": [20, 0], "beta_sync": [-3, 0]}
        given = {"instrument": "so_sat", "sky": sky, "split_weights": weights}
        dataset = dataset_of(given, methods=["cMILC03"], a_lens=1, spectra={"lmin": 10})
        dataset = replace(dataset, missing_splits=dict.fromkeys(halved, tuple(range(2, len(depths)))))
        self.dataset = replace(dataset, components=tuple(name for name in dataset.components if name[0] in "ts"))
        self.depths, self.simulation = depths, Simulation.of(self.dataset)
        theory = masked_theory(self.dataset, self.simulation.masks, dataset.fit_lmax)
        self.likelihoods = make_likelihoods(self.dataset, theory, dataset.fit_settings)

    def channel(self, key: str, number: int, cmb: Array) -> Components:
        """Return a channel's mean and differences."""
        channel, lmax = self.dataset.channels[key], self.dataset.analysis.lmax
        sky, splits = self.simulation.telescope.see(cmb, channel) + self.simulation.foregrounds[key], {}
        for name, depth in zip(SPLITS, [0.5, 0.5] if key in self.dataset.missing_splits else self.depths, strict=False):
            noise = gaussian_alm(noise_spectrum(channel, "B", lmax) / depth, number, key, name)
            splits[name] = np.array([0 * sky, sky + noise])
        origin = Origin(key, self.dataset.pixels, alm_lmax=lmax)
        origins = with_sums(dict.fromkeys(splits, origin), self.dataset.split_weights)
        return prepare_channel(self.dataset, key, ChannelInputs(origins, splits.__getitem__))[0]

    def fit(self, number: int) -> dict[str, tuple[float, float]]:
        """Return each likelihood's r and sigma_r in one realisation."""
        cmb = self.simulation.telescope.cmb(number)
        channels = {key: self.channel(key, number, cmb) for key in self.dataset.channels}
        spectra = self.simulation.measure(Realisation(channels))
        fits = {name: likelihood.fit(spectra)["cMILC03"].fits[1.0][0] for name, likelihood in self.likelihoods.items()}
        return {name: (fit.r, fit.sigma_r) for name, fit in fits.items()}


def main(count: int) -> None:
    """Print a Markdown table."""
    print(
        "| Splits | Likelihood | Mean pull | Scatter of the pulls | sigma_r | Over that of 2 equal |\n"
        + "|---" * 6
        + "|"
    )
    sigma_of_two_equal: dict[str, float] = {}
    for name, case in CASES.items():
        survey = Survey(*case)
        fits = [survey.fit(number) for number in range(count)]
        for likelihood in fits[0]:
            r, sigma = np.array([by_likelihood[likelihood] for by_likelihood in fits]).T
            pulls, ratio = (r - R) / sigma, sigma.mean() / sigma_of_two_equal.setdefault(likelihood, sigma.mean())
            row = f"{pulls.mean():+.2f} | {pulls.std(ddof=1):.2f} | {sigma.mean():.2e} | {ratio:.3f}"
            print(f"| {name} | `{likelihood}` | {row} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
