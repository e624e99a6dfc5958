"""Write a sky on which the likelihood `marginal` fails: a Galaxy of uniform spectra, and cold dust that is even.

Usage: python validation/make_even_sky.py data/even
"""

import sys
from pathlib import Path

import numpy as np

from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.io.maps import write_map
from cmilc_hpc.sky.foregrounds.base import Galaxy
from cmilc_hpc.sky.foregrounds.synthetic import Synthetic
from cmilc_hpc.sky.moments import dust_rj
from cmilc_hpc.sky.simulation import gaussian_alm
from cmilc_hpc.sphere.healpix import Healpix

NSIDE, LMAX = 64, 128
# The cold dust is flat in D_l, at this many uK_RJ² at 150 GHz. It is too faint to show in any tracer.
POWER, BETA, TEMP_K = 6e-5, 1.0, 6.0


def main(folder: Path) -> None:
    """Write Q and U at LiteBIRD's frequencies."""
    folder.mkdir(parents=True, exist_ok=True)
    uniform = Galaxy(beta_dust=(1.54, 0), temp_dust_k=(21, 0), beta_sync=(-3, 0))
    galaxy, ell = Synthetic(uniform, NSIDE).emission(LMAX, polarised=True), np.arange(LMAX + 1)
    spectrum = (ell >= 2) * 2 * np.pi * POWER / np.maximum(ell * (ell + 1), 1)
    cold = Healpix(NSIDE).synthesise(np.array([gaussian_alm(spectrum, "cold", field) for field in "EB"]))
    for freq in (channel.freq_ghz for channel in read_instrument("litebird")):
        maps = galaxy(freq) + cold * dust_rj(freq, BETA, TEMP_K) / dust_rj(150.0, BETA, TEMP_K)
        write_map(folder / f"{freq:g}.fits", maps, names=["Q", "U"], unit="uK_RJ", frame="G")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
