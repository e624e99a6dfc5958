"""Compare the spectra of `outputs.channel_spectra` with NaMaster's, from the same maps and mask.

Usage: python validation/compare_channel_spectra.py cells_coadded.fits INSTRUMENT.csv MASK SPLIT SPLIT

It needs healpy, sacc and pymaster, and nothing of this package. Each SPLIT is a pattern of {freq}, for full-sky maps of
I, Q and U in uK_CMB. The run must have had the default `fwhm_arcmin`, `lmax` and bins, and MASK as its mask.

At nside 64 the two differ by up to 0.12 sigma, since we take each pixel of the mask as flat and NaMaster takes it as a
point. Given the mask on finer pixels, NaMaster agrees there to 0.016 sigma.
"""

import argparse
import csv
from itertools import combinations_with_replacement
from pathlib import Path

import healpy
import numpy as np
import pymaster
import sacc

OUTPUT_FWHM_ARCMIN, LMIN, DELTA_ELL = 40, 2, 16


def main() -> None:
    """Print the largest difference of each kind of spectrum, in units of its error."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("spectra", "instrument", "mask"):
        parser.add_argument(name)
    parser.add_argument("splits", nargs=2)
    chosen = parser.parse_args()
    ours, mask = sacc.Sacc.load_fits(chosen.spectra), healpy.read_map(chosen.mask)
    nside = healpy.get_nside(mask)
    edges = np.arange(LMIN, 2 * nside + 2, DELTA_ELL)
    bins = pymaster.NmtBin.from_edges(edges[:-1], edges[1:], is_Dell=True)

    def beam(fwhm_arcmin: float) -> np.ndarray:
        return healpy.gauss_beam(np.radians(fwhm_arcmin / 60), 2 * nside, pol=True)[:, 2]

    fields, output_beam = {}, beam(OUTPUT_FWHM_ARCMIN)
    table = (line for line in Path(chosen.instrument).read_text().splitlines() if not line.startswith("#"))
    for row in csv.DictReader(table):
        freq, ratio = float(row["freq_ghz"]), output_beam / beam(float(row["fwhm_arcmin"]))
        for split, pattern in enumerate(chosen.splits):
            modes = healpy.map2alm(healpy.read_map(pattern.format(freq=freq), (0, 1, 2)), 2 * nside)[1:]
            for letter, alm in zip("eb", modes, strict=True):
                scalar = [healpy.alm2map(healpy.almxfl(alm, ratio), nside)]
                field = pymaster.NmtField(mask, scalar, beam=output_beam[: bins.lmax + 1], lmax=bins.lmax)
                fields[f"{freq:g}", letter, split] = field
    workspace = pymaster.NmtWorkspace.from_fields(field, field, bins)
    sigma, differences = ours.covariance.dense.diagonal() ** 0.5, {}
    maps = [(name, letter) for name in sorted(ours.tracers) for letter in "eb"]
    for first, second in combinations_with_replacement(maps, 2):
        kind = f"cl_{first[1]}{second[1]}"
        coupled = sum(pymaster.compute_coupled_cell(fields[*first, one], fields[*second, 1 - one]) for one in (0, 1))
        rows, theirs = ours.indices(kind, (first[0], second[0])), workspace.decouple_cell(coupled / 2)[0]
        differences.setdefault(kind, []).extend((ours.mean[rows] - theirs[: len(rows)]) / sigma[rows])
    for kind, values in differences.items():
        print(f"{kind}: {len(values)} bandpowers differ by at most {np.abs(values).max():.4f} sigma")


if __name__ == "__main__":
    main()
