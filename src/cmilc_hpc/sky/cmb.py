"""The theory spectra of the CMB."""

import hashlib
from functools import cache
from pathlib import Path

import numpy as np

from cmilc_hpc.common import Array

_TABLE = Path(__file__).parents[1] / "data/cmb_spectra.txt"
PAIRS = ("TT", "EE", "BB", "TE")


@cache
def theory_digest() -> str:
    """Return a hash of the table, so that results are stale once it is made again."""
    return hashlib.sha256(_TABLE.read_bytes()).hexdigest()[:20]


@cache
def _table(lmax: int) -> Array:
    lines = _TABLE.read_text().splitlines()
    rows = [line for line in lines if not line.startswith("#")]
    return np.loadtxt(rows[: lmax + 1]).T


def theory(pair: str, lmax: int) -> tuple[Array, Array]:
    """Return C_l in uK_CMB² of the lensed scalars and of tensors with r = 1. `pair` is TT, EE, BB or TE."""
    return _table(lmax)[PAIRS.index(pair)], _table(lmax)[4 + PAIRS.index(pair)]
