"""The CMB: theory spectra and Gaussian realisations of them."""

import hashlib
from functools import cache
from pathlib import Path

import numpy as np

from cmilc_hpc.common.types import Array
from cmilc_hpc.sky.draws import gaussian_alm
from cmilc_hpc.sky.settings import Sky
from cmilc_hpc.sphere import sht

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


def cmb_alm(sky: Sky, realisation: int, field: str, lmax: int) -> Array:
    """Draw one field of a realisation, with no beam. T and E of the same realisation are correlated."""

    def spectrum(pair: str) -> Array:
        lensed, tensor = theory(pair, lmax)
        return (sky.lensing if pair == "BB" else 1) * lensed + sky.r * tensor

    if field != "T":
        return gaussian_alm(spectrum(2 * field), sky.seed, realisation, "cmb", field)
    ee, te = spectrum("EE"), spectrum("TE")
    slope = np.divide(te, ee, out=np.zeros(lmax + 1), where=ee > 0)
    own = gaussian_alm(spectrum("TT") - slope * te, sky.seed, realisation, "cmb", "T")
    return own + sht.filtered(cmb_alm(sky, realisation, "E", lmax), slope)
