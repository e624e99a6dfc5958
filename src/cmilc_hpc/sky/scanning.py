"""What a channel's observation matrix leaves of the sky at each multipole."""

from functools import lru_cache

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.sky.channels import FAINTEST_TRANSFER
from cmilc_hpc.sphere import scan_filter, sht
from cmilc_hpc.sphere.scan_filter import ObservationMatrix

# The transfer function is a ratio of spectra of the same few skies, smoothed over so many multipoles to either side. It
# need not be exact: the bandpowers are corrected for what it leaves.
TRANSFER_SKIES, SMOOTHING_ELLS = 2, 5
# Pixels that the matrix does not see may be at most this share of a footprint, as at its very edge.
MOST_UNSEEN = 0.02


def _analysed(maps: Array, matrix: ObservationMatrix, inside: Array, lmax: int, iterations: int) -> Array:
    if len(maps) == 2:
        return scan_filter.purified(maps, matrix, inside, lmax, iterations)
    return matrix.pixels.analyse(maps * inside, lmax, iterations=iterations)


@lru_cache(maxsize=16)
def _transfer(matrix: ObservationMatrix, rows: int, packed_inside: bytes, lmax: int) -> Array:
    """Return F_l, (rows, l): the root of the power that white skies keep, over their power in the same pixels."""
    pixels, rng, ell = matrix.pixels, np.random.default_rng(0), np.arange(lmax + 1)
    inside = np.unpackbits(np.frombuffer(packed_inside, np.uint8), count=pixels.size).astype(bool)
    if (unseen := np.mean(matrix.block(rows).diagonal()[: pixels.size][inside] == 0)) > MOST_UNSEEN:
        raise CmilcError(
            f"{matrix.path} does not see {unseen:.0%} of the pixels that are used. Give the dataset the `footprint` "
            "that belongs to it, and check that it is in NESTED order and in the maps' frame."
        )
    kept, whole = np.zeros((2, rows, lmax + 1))
    for row, _ in np.ndindex(rows, TRANSFER_SKIES):
        alm = np.zeros((rows, sht.alm_size(lmax)), np.complex64)
        alm[row] = sht.filtered(sht.white_alm(rng, lmax), 1.0 * (ell >= 2))
        seen = _analysed(scan_filter.filtered(pixels.synthesise(alm), matrix), matrix, inside, lmax, 0)
        for power, field in ((kept, seen[row]), (whole, alm[row])):
            cut = pixels.analyse(pixels.synthesise(field[None]) * inside, lmax)[0]
            power[row] += sht.cross_spectrum(cut, cut)
    smoothing = np.exp(-(((ell[:, None] - ell) / SMOOTHING_ELLS) ** 2) / 2)
    return np.maximum(np.sqrt((kept @ smoothing) / (whole @ smoothing)), FAINTEST_TRANSFER)


def restored(maps: Array, matrix: ObservationMatrix, inside: Array | None, lmax: int, iterations: int) -> Array:
    """Return T, or E and B, of maps that have passed through a matrix, with its transfer function divided out.

    Shapes: maps (1 or 2, pixel), and the pixels `inside` a footprint (pixel) → (1 or 2, coefficient).
    """
    inside = np.ones(maps.shape[1], bool) if inside is None else inside
    transfer = _transfer(matrix, len(maps), np.packbits(inside).tobytes(), lmax)
    return np.array(list(map(sht.filtered, _analysed(maps, matrix, inside, lmax, iterations), 1 / transfer)))
