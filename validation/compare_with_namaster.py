"""Compare the cross bandpowers and their covariance with NaMaster's, and with Gaussian skies.

Usage, with a Python that has both this package and pymaster 3: python validation/compare_with_namaster.py
"""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood.base import MaskedTheory
from cmilc_hpc.likelihood.hamimeche_lewis import BandpowerModel
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.sky.simulation import gaussian_alm
from cmilc_hpc.spectra import masks, master
from cmilc_hpc.spectra.bandpowers import Estimator
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.needlets import Needlets

R, DELTA_ELL, NOISE_UK_ARCMIN, SKIES = 0.005, 16, 4.0, 2000


@dataclass(frozen=True)
class Survey:
    """Two splits of one sky, under a mask of a patchy Galaxy. The spectra have the beam."""

    mask: Array
    theory: MaskedTheory
    signal: Array
    noise: Array

    @classmethod
    def of(cls, lmax: int) -> "Survey":
        """Return one whose last bin ends at `lmax`."""
        analysis = Analysis("B", Needlets((0,), lmax), 40.0, "G", True, None, False)
        coarse, ell, beam = Healpix(masks.COARSE_NSIDE), np.arange(lmax + 1), analysis.output_beam()
        patches = coarse.synthesise(gaussian_alm(0.2 / (3 + np.arange(33)) ** 2.5, "patches")[None])[0]
        level = patches - np.abs(coarse.directions(np.arange(coarse.size))[:, 2])
        mask, binning = masks.default_mask(level, None, 2 * lmax - 2).astype(float), master.Binning(2, lmax, DELTA_ELL)
        squared = master.mask_harmonics(mask**2, lmax)
        estimator = Estimator(
            master.build_master(master.mask_harmonics(mask, lmax), beam, binning),
            np.ones((2, len(binning.centres))),
            sht.cross_spectrum(squared, squared),
        )
        signal, noise = [1, R] @ np.array(theory("BB", lmax)), np.radians(NOISE_UK_ARCMIN / 60) ** 2 * (ell >= 2)
        seen = MaskedTheory(analysis, binning, lmax, estimator, master.sky_fraction(mask))
        return cls(mask, seen, signal * beam**2, noise * beam**2)

    def splits(self, number: int) -> Array:
        """Draw the splits' mean and half their difference."""
        mean = gaussian_alm(self.signal, "signal", number) + gaussian_alm(self.noise, "noise", number)
        return np.array([mean, gaussian_alm(self.noise, "difference", number)])

    def bandpowers(self, number: int) -> Array:
        """Return our cross bandpowers of one sky."""
        mean, difference = map(self.theory.estimator.master.bandpowers, self.splits(number))
        return mean - difference

    def covariance(self) -> Array:
        """Return our covariance of them."""
        model = BandpowerModel.of(self.theory)
        return model.covariance(R, 1, np.radians(NOISE_UK_ARCMIN / 60) ** 2 * model.white, np.array([1, 2]))


def namaster(survey: Survey) -> tuple[Array, Array]:
    """Return NaMaster's cross bandpowers of the first sky, and its covariance in the improved narrow-kernel form."""
    import pymaster

    lmax, pixels, (mean, difference) = survey.theory.analysis.lmax, Healpix.of(survey.mask), survey.splits(0)
    ell, options = np.arange(lmax + 1), {"beam": survey.theory.analysis.output_beam(), "lmax": lmax}
    one, other = (
        pymaster.NmtField(survey.mask, pixels.synthesise(alm[None]), lmax_mask=2 * lmax, **options)
        for alm in (mean + difference, mean - difference)
    )
    bins = pymaster.NmtBin(bpws=(ell - 2) // DELTA_ELL, ells=ell, f_ell=ell * (ell + 1) / (2 * np.pi), lmax=lmax)
    workspace = pymaster.NmtWorkspace.from_fields(one, other, bins)
    beam = options["beam"]  # NaMaster's coupling holds the beam.
    cross, auto = (
        workspace.couple_cell([spectrum / beam**2]) / np.mean(survey.mask**2)
        for spectrum in (survey.signal, survey.signal + 2 * survey.noise)
    )
    coupling = pymaster.NmtCovarianceWorkspace.from_fields(one, other)
    covariance = coupling.gaussian_covariance(auto, cross, cross, auto, workspace)
    return workspace.decouple_cell(pymaster.compute_coupled_cell(one, other))[0], covariance


def differences(ours: Array, theirs: Array) -> tuple[float, float]:
    """Return the largest relative difference of two covariances' errors, and that of their correlations."""
    sigmas = [one.diagonal() ** 0.5 for one in (ours, theirs)]
    correlations = [one / np.outer(sigma, sigma) for one, sigma in zip((ours, theirs), sigmas, strict=True)]
    return np.abs(sigmas[0] / sigmas[1] - 1).max(), np.abs(correlations[0] - correlations[1]).max()


def main() -> None:
    """Print the largest differences."""
    survey = Survey.of(129)
    (bandpowers, covariance), ours = namaster(survey), survey.covariance()
    shift = np.abs(bandpowers - survey.bandpowers(0)) / ours.diagonal() ** 0.5
    print(f"NaMaster's bandpowers differ by at most {shift.max():.1e} sigma")
    skies = np.cov([survey.bandpowers(number) for number in range(SKIES)], rowvar=False)
    for name, theirs in (("NaMaster", covariance), (f"{SKIES} skies", skies)):
        errors, correlations = differences(ours, theirs)
        print(f"{name}: errors differ by at most {errors:.2%}, and correlations by {correlations:.4f}")


if __name__ == "__main__":
    main()
