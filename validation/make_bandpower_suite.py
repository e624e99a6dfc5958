"""Simulate the BB spectra of the Simons Observatory's six channels on hard skies, in the form of so_d1s1.npz.

Usage: python validation/make_bandpower_suite.py TOOLS GROUND OUTDIR rough:31 layers:32 rough:33:2

TOOLS is the folder of make_galaxy.py and make_sacc.py, and GROUND that of the survey's mask. A sky is a kind and a
seed. A third number multiplies the foregrounds' departures from one spectrum. Give each OUTDIR/SKY.npz to make_sacc.py.
"""

import argparse
import sys
from pathlib import Path

import healpy
import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.spectra import master
from cmilc_hpc.sphere.healpix import Healpix

NSIDE, BINNING, SKIES = 128, master.Binning(2, 301, 10), 100
SKIPPED_BINS = 3
# With this share of the sky's modes, and these factors on each channel's nominal noise, the spectra scatter as those of
# the published simulations do.
F_SKY, NOISE_FACTORS = 0.12, np.array([2.3, 2.3, 1.1, 1.2, 2.0, 2.0])


def foreground_spectra(sky: str, frequencies: Array, estimator: master.Master) -> Array:
    """Return the foregrounds' BB bandpowers under the mask, (bin, channel, channel)."""
    from make_galaxy import emission, rj_to_cmb

    kind, seed, strength = [*sky.split(":"), "1"][:3]
    varied, uniform = emission(kind, NSIDE, int(seed)), emission("uniform", NSIDE, 0)
    masked = []
    for freq in frequencies:
        values = (uniform(freq) + float(strength) * (varied(freq) - uniform(freq))) * rj_to_cmb(freq)
        b_modes = Healpix(NSIDE).analyse(np.array([values.real, values.imag]), BINNING.lmax)[1]
        masked.append(estimator.masked(b_modes, BINNING.lmax))
    return np.array([[estimator.decoupled(first, second) for first in masked] for second in masked]).T


def simulate(foregrounds: Array, cmb: float, noise: Array, modes: int, rng: np.random.Generator) -> Array:
    """Return one bin's cross-spectra of four splits, (sky, channel, channel). All skies have the same foregrounds."""
    variances, axes = np.linalg.eigh(foregrounds)
    galaxy = np.zeros((len(noise), modes))
    galaxy[:, : len(noise)] = axes * np.sqrt(modes * np.maximum(variances, 0))
    mean, *differences = rng.standard_normal((4, SKIES, len(noise), modes)) * noise[:, None] ** 0.5
    mean += galaxy + rng.standard_normal((SKIES, 1, modes)) * cmb**0.5
    return (mean @ mean.mT - np.mean([difference @ difference.mT for difference in differences], axis=0)) / modes


def main() -> None:
    """Write each sky's file."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("tools", "ground", "outdir"):
        parser.add_argument(name, type=Path)
    parser.add_argument("skies", nargs="+")
    parser.add_argument("--r", type=float, default=0.0)
    chosen = parser.parse_args()
    sys.path.insert(0, str(chosen.tools))
    from make_sacc import CHANNELS

    mask = healpy.Rotator(coord="CG").rotate_map_pixel(healpy.read_map(chosen.ground / "mask_apodized_r7.fits"))
    ell, centres = np.arange(BINNING.lmax + 1), BINNING.centres[SKIPPED_BINS:]
    estimator = master.build_master(master.mask_harmonics(mask, BINNING.lmax), np.ones(len(ell)), BINNING)
    windows = (BINNING.members() * ell * (ell + 1) / (20 * np.pi))[SKIPPED_BINS:]
    freq, fwhm, depth, knee, slope = CHANNELS.T[..., None]
    white = np.radians(depth / 60) ** 2 * np.exp(ell * (ell + 1) * np.radians(fwhm / 60) ** 2 / (8 * np.log(2)))
    noise = windows @ (white * (1 + (np.maximum(ell, 1) / knee) ** slope)).T * NOISE_FACTORS
    cmb = windows @ ([1, chosen.r] @ np.array(theory("BB", BINNING.lmax)))
    modes = np.round(F_SKY * 10 * (2 * centres + 1)).astype(int)
    chosen.outdir.mkdir(parents=True, exist_ok=True)
    for sky in chosen.skies:
        rng = np.random.default_rng(list(sky.encode()))
        bins = zip(foreground_spectra(sky, freq[:, 0], estimator)[SKIPPED_BINS:], cmb, noise, modes, strict=True)
        spectra = np.stack([simulate(*of_bin, rng) for of_bin in bins], axis=1)
        np.savez(chosen.outdir / f"{sky.replace(':', '_')}.npz", l=centres, dl=spectra)


if __name__ == "__main__":
    main()
