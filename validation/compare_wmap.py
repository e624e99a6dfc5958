"""Compare the maps that config/wmap.yaml made with one of Planck's, on the sky that a mask keeps.

Usage: python validation/compare_wmap.py PLANCK.fits MASK.fits results_wmap/wmap/0000/maps/*.fits

Planck's map must be in uK, at 1° and at the nside of ours, with the pixel window.
"""

import sys
from pathlib import Path

import healpy as hp
import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere.pixel_window import pixel_window


def rms_difference(cleaned: Array, planck: Array, mask: Array) -> float:
    """Return the rms of cleaned − Planck where `mask` is 1, less the monopole and dipole that fit best there.

    Our maps have no pixel window, so they are given Planck's. Planck's is left as it is: what it holds above our
    band limit counts as a difference.
    """
    nside = hp.get_nside(cleaned)
    lmax = 3 * nside - 1
    windowed = hp.alm2map(hp.almxfl(hp.map2alm(cleaned, lmax), pixel_window(nside, lmax, "T")), nside)
    kept = np.flatnonzero(mask > 0.5)
    difference = (windowed - planck)[kept]
    dipoles = np.column_stack([np.ones(len(kept)), *hp.pix2vec(nside, kept)])
    return float(np.std(difference - dipoles @ np.linalg.lstsq(dipoles, difference)[0]))


def main(planck: str, mask: str, *maps: str) -> None:
    """Print each map's difference from Planck's, and its own rms in the Galactic plane and far from it."""
    judge, kept = hp.read_map(planck), hp.read_map(mask)
    latitude = np.abs(hp.pix2ang(hp.get_nside(kept), np.arange(len(kept)), lonlat=True)[1])
    print("| rms, uK | Less Planck's | Within 5° of the plane | Beyond 30° |\n|---|---|---|---|")
    for path in maps:
        cleaned = hp.read_map(path, dtype=float)
        plane, poles = cleaned[latitude < 5].std(), cleaned[latitude > 30].std()
        print(f"| {Path(path).stem} | {rms_difference(cleaned, judge, kept):.2f} | {plane:.0f} | {poles:.0f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
