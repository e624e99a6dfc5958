"""An observation matrix in TOAST's layout: a sparse matrix in scipy's .npz, of I, then Q, then U, in NESTED order."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.fingerprints import fingerprint
from cmilc_hpc.sphere.healpix import Healpix

# The typical diagonal of a filter that leaves any sky. That of a matrix that is still weighted by noise is far off.
DIAGONAL_RANGE = (0.05, 1.5)


@contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError, EOFError, AttributeError, zipfile.BadZipFile, zlib.error):
        raise CmilcError(
            f"{path} is not a sparse matrix, or is damaged. Give the .npz that TOAST's FilterBin and "
            "toast_obsmatrix_coadd make, or one from scipy.sparse.save_npz."
        ) from None


@dataclass(frozen=True)
class MatrixFile:
    """A matrix of some `stokes` parameters, such as IQU. Its values are read when they are first needed."""

    path: str
    fingerprint: str
    pixels: Healpix
    stokes: str

    def block(self, rows: int) -> Any:
        """Return the sparse matrix, in RING order, of T if `rows` is 1, or of Q and then U if it is 2."""
        return _read_block(self, "I" if rows == 1 else "QU")


def inspect_matrix(path: str) -> MatrixFile:
    """Return what a file's shape says."""
    with _reading(path), np.load(path) as arrays:
        rows, columns = map(int, arrays["shape"])
    for stokes in ("IQU", "QU", "I"):
        nside = math.isqrt(rows // (12 * len(stokes)))
        if rows == columns == 12 * nside**2 * len(stokes) and nside.bit_count() == 1:
            return MatrixFile(path, fingerprint(path), Healpix(nside), stokes)
    raise CmilcError(
        f"{path} has the shape ({rows}, {columns}). An observation matrix has 3 · 12 nside² rows and as many columns: "
        "the whole sky's pixels of I, then of Q, then of U, each in NESTED order."
    )


@lru_cache(maxsize=2)
def _read_block(file: MatrixFile, stokes: str) -> Any:
    import healpy  # Planning imports this module, and need not pay for these.
    from scipy import sparse

    if stokes not in file.stokes:
        raise CmilcError(f"{file.path} is a matrix of {file.stokes} alone, but {stokes} is cleaned. Give one of IQU.")
    if fingerprint(file.path) != file.fingerprint:
        raise CmilcError(f"{file.path} has changed since the run began. Run the same command again.")
    nested = healpy.ring2nest(file.pixels.nside, np.arange(file.pixels.size))
    order = np.concatenate([file.stokes.index(letter) * file.pixels.size + nested for letter in stokes])
    with _reading(file.path):
        block = sparse.csr_array(sparse.load_npz(file.path))[order][:, order]
    diagonal = block.diagonal()
    typical = float(np.median(diagonal[diagonal != 0])) if diagonal.any() else 0.0
    if not (np.isfinite(block.data).all() and DIAGONAL_RANGE[0] < typical < DIAGONAL_RANGE[1]):
        raise CmilcError(
            f"{file.path}: its diagonal is typically {typical:.3g}, or it holds NaN, where a filter's is a little "
            "under 1. If it is one of TOAST's noise-weighted matrices, co-add them first, with toast_obsmatrix_coadd."
        )
    return block.astype(np.float32)
