"""Fit the method `robust` to a satellite's simulated skies in memory, and print its pulls.

    python validation/validate_robust.py TOOLS litebird d1s1 rough:7 demo --realisations 50

TOOLS is the folder with make_galaxy.py, beside the folder `data`. A sky is one of its kinds, `demo` or `cold`, with
the Galaxy's seed after a colon. The channels have their real beams and bands. Each draw of the noise is fitted with
several CMBs at each r. They share the local pivots, which never see the CMB.
"""

import argparse
import sys
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from in_memory import dataset_of

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood.base import MaskedTheory
from cmilc_hpc.likelihood.robust_fit import RobustResult, RobustTheory, fit_robust, goodness_test, measured_delensing
from cmilc_hpc.sky.foregrounds.base import ForegroundModel, Galaxy
from cmilc_hpc.sky.foregrounds.line_of_sight import LineOfSight
from cmilc_hpc.sky.moments import Pivots, dust_rj
from cmilc_hpc.sky.simulation import Sky, Telescope, gaussian_alm
from cmilc_hpc.spectra import masks
from cmilc_hpc.spectra.bandpowers import Estimator
from cmilc_hpc.spectra.robust import RobustBandpowers, RobustEstimator, binned_estimator, dimmed_mask, robust_binning
from cmilc_hpc.spectra.templates import NO_TEMPLATE
from cmilc_hpc.spectra.tracers import TRACED_MULTIPOLES
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix

TRUE_R = (0.0, 0.005)
LMIN = 2
COLD_POWER = 1e-3 / np.maximum(np.arange(129.0), 2) ** 2  # C_l at 100 GHz, in uK_RJ².


def galaxy_model(name: str, nside: int) -> ForegroundModel:
    """Return a sky by its name. A factor after a second colon multiplies its departure from the sky `uniform`."""
    from make_galaxy import emission

    kind, seed, factor = [*name.split(":"), "1", "1"][:3]
    if kind == "demo":
        return LineOfSight(Galaxy("line_of_sight", int(seed) - 1, (1.5, 0.07 * float(factor)), (20, 0), (-3, 0)), 128)
    plain = emission("uniform", nside, 1)
    if kind == "cold":  # An even field whose spectrum is nearly the CMB's: a grey body of β = 0.3 and 2.5 K.
        field = Healpix(nside).synthesise(np.array([gaussian_alm(COLD_POWER, seed, each) for each in "EB"]))

        def sky(freq_ghz: float) -> Array:
            return plain(freq_ghz) + [1, 1j] @ field * dust_rj(freq_ghz, 0.3, 2.5) / dust_rj(100.0, 0.3, 2.5)
    else:
        sky = emission(kind, nside, int(seed))

    def stokes(freq_ghz: float) -> Array:
        values = sky(freq_ghz) if factor == "1" else plain(freq_ghz) + float(factor) * (sky(freq_ghz) - plain(freq_ghz))
        return np.array([values.real, values.imag])

    class Given(ForegroundModel):
        def emission(self, lmax, polarised):
            return stokes

    return Given(Galaxy(), nside)


class Case:
    """One instrument on one Galaxy."""

    def __init__(self, args: argparse.Namespace, sky: str) -> None:
        nside, lmax = args.nside, LMIN + TRACED_MULTIPOLES
        dataset = dataset_of({"instrument": args.instrument, "sky": {"nside": nside, "splits": True}}, lmax=lmax)
        self.analysis, self.pixels = replace(dataset.analysis, both=True), dataset.pixels
        self.channels = [channel for channel in dataset.channels.values() if channel.freq_ghz not in args.leave_out]
        bands = [channel.band for channel in self.channels]
        self.seed, self.a_lens = zlib.crc32(f"{args.instrument} {sky} {args.seed}".encode()), args.a_lens

        galaxy = np.array(list(galaxy_model(sky, nside).harmonics(self.analysis, bands, ())))
        level = masks.foreground_level(sht.resize(galaxy, masks.LOW_ELL_LMAX), bands)
        self.telescope = Telescope(Sky(seed=self.seed, splits=True), self.analysis, self.pixels, None)
        self.foregrounds = self._at_output_beam(map(self.telescope.see, galaxy, self.channels))

        spectra, beam = np.array(self.analysis.spectra("BB")), self.analysis.output_beam()
        binning = robust_binning(LMIN, lmax)
        master = binned_estimator(dimmed_mask(masks.default_mask(level, None, 128), level), binning)
        self.estimator = RobustEstimator(bands, master, spectra, beam, LMIN, Pivots())
        whole_sky = Estimator(master, np.ones((2, len(binning.centres))))
        self.theory = RobustTheory.of(MaskedTheory(self.analysis, binning, lmax, whole_sky, f_sky=0.5))

    def _at_output_beam(self, alms) -> Array:
        ratios = (self.analysis.beam_ratio(channel, self.pixels, self.analysis.lmax) for channel in self.channels)
        return np.array(list(map(sht.filtered, alms, ratios)))

    def _cmb(self, r: float, number: int) -> tuple[Array, dict[str, Array]]:
        """Return a CMB's E and B in every channel, and any lensing template."""
        sky = Sky(r=r, seed=self.seed + round(1e6 * r))
        telescope = Telescope(sky, self.analysis, self.pixels, None)
        cmb = telescope.cmb(number)
        seen = self._at_output_beam(telescope.see(cmb, channel) for channel in self.channels)
        return seen, {"template": telescope.lensing_template(number, self.a_lens)} if self.a_lens < 1 else {}

    def measure(self, number: int, true_r: list[float], draws: int) -> Iterator[tuple[float, dict]]:
        """Yield the bandpowers of one draw of the noise with each of its CMBs."""
        noise = [self.telescope.noise(channel, number) for channel in self.channels]
        mean, difference = (self._at_output_beam(each[name] for each in noise) for name in noise[0])
        shared = self.estimator.prepare(np.array([self.foregrounds + mean, difference]))
        for index, r in enumerate(draws * true_r):
            cmb, templates = self._cmb(r, draws * len(true_r) * number + index)
            masked = shared.masked.copy()
            masked[0] += self.estimator.masked(cmb[0, 1])
            yield r, self.estimator.measure(replace(shared, masked=masked), templates)


def fit(measured: dict[str, RobustBandpowers], theory: RobustTheory, a_lens: float | None) -> RobustResult:
    """Fit with any template. The share of the lensing that it leaves is measured if `a_lens` is None."""
    if "template" not in measured:
        return fit_robust(measured[NO_TEMPLATE], theory)
    if a_lens is not None:
        return fit_robust(measured["template"], theory, removed=1 - a_lens)
    share, covariance = measured_delensing(measured[NO_TEMPLATE], measured["template"], theory)
    return fit_robust(measured["template"], theory, removed=share, uncertainty=covariance)


def table_row(label: str, true_r: float, results: list[RobustResult]) -> str:
    """Return the count, the pulls' mean and scatter, sigma_r in 1e-3, the shares over 2σ, covered and untrusted, and
    the mean disagreement.
    """
    r, sigma, limit = np.array([(result.fit.r, result.fit.sigma_r, result.fit.upper_95) for result in results]).T
    tests = [(result.residual_test, goodness_test(result.fit.chi2, result.fit.dof)) for result in results]
    pulls, untrusted = (r - true_r) / sigma, [not all(test.passed for test in pair) for pair in tests]
    cells = [f"{pulls.mean():+.2f}", f"{pulls.std(ddof=1):.2f}", f"{1e3 * np.median(sigma):.2f}"]
    cells += [f"{np.mean(share):.0%}" for share in (pulls > 2, limit >= true_r, untrusted)]
    cells.append(f"{np.mean([result.disagreement for result in results]):.1f}")
    return f"| {label} | {true_r:g} | {len(results)} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tools", type=Path)
    parser.add_argument("instrument")
    parser.add_argument("skies", nargs="+")
    parser.add_argument("--realisations", type=int, default=50, help="of the noise")
    parser.add_argument("--draws", type=int, default=2, help="of the CMB, for each of those and each r")
    parser.add_argument("--r", type=float, nargs="+", default=list(TRUE_R))
    parser.add_argument("--nside", type=int, default=64)
    parser.add_argument("--a-lens", type=float, default=1.0)
    parser.add_argument("--leave-out", type=float, nargs="+", default=[], help="channels, in GHz")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    sys.path.append(str(args.tools))
    for sky in args.skies:
        case, label = Case(args, sky), f"{args.instrument} | {sky}"
        measured = [pair for number in range(args.realisations) for pair in case.measure(number, args.r, args.draws)]
        for a_lens in [args.a_lens, None] if args.a_lens < 1 else [1.0]:
            for true_r in args.r:
                results = [fit(bandpowers, case.theory, a_lens) for r, bandpowers in measured if r == true_r]
                print(table_row(label + ", share measured" * (a_lens is None), true_r, results), flush=True)


if __name__ == "__main__":
    main()
