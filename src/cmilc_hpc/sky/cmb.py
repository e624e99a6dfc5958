"""The theory spectra of the CMB."""

import hashlib
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from cmilc_hpc.common import Array, CmilcError

# One row for each l from 0. The columns are the PAIRS of the lensed scalars, and then those of the tensors.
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
    """Return the built-in C_l in uK_CMB², for l = 0 ... lmax, of the lensed scalars and of tensors with r = 1."""
    column = PAIRS.index(pair)
    return _table(lmax)[column], _table(lmax)[len(PAIRS) + column]


@dataclass(frozen=True)
class Theory:
    """The lensed spectra and those of tensors with r = 1. Either is the built-in one unless it is given.

    The numbers are kept as bytes, which cannot change and can be hashed. Theories of the same numbers are equal,
    whatever their `label`.
    """

    lensed: bytes = field(default=b"", repr=False)
    tensor: bytes = field(default=b"", repr=False)
    label: str = field(default="built in (CAMB, Planck 2018)", compare=False)

    @classmethod
    def of(cls, lensed: Array | None, tensor: Array | None, label: str) -> "Theory":
        """Take C_l in uK_CMB² as (pair, l), in the order of PAIRS and from l = 0."""
        return cls(_packed(lensed), _packed(tensor), label)

    @property
    def digest(self) -> str:
        """A hash of the numbers, so that results are stale when they change, but not when a file is moved."""
        if not (self.lensed or self.tensor):
            return theory_digest()
        parts = (hashlib.sha256(part).hexdigest() if part else theory_digest() for part in (self.lensed, self.tensor))
        return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:20]

    def spectra(self, pair: str, lmax: int) -> tuple[Array, Array]:
        """Return the lensed and the tensor C_l in uK_CMB² for l = 0...lmax. Tensors are zero past their last l."""
        lensed = _unpacked(self.lensed, pair, lmax) if self.lensed else theory(pair, lmax)[0]
        tensor = _unpacked(self.tensor, pair, lmax) if self.tensor else theory(pair, lmax)[1]
        if len(lensed) <= lmax:
            raise CmilcError(
                f"the lensed theory spectra end at l = {len(lensed) - 1}, but l = {lmax} is needed. "
                "Give longer ones as `theory.lensed`, or lower `lmax`."
            )
        return lensed, np.pad(tensor, (0, lmax + 1 - len(tensor)))


def _packed(spectra: Array | None) -> bytes:
    # Adding zero turns -0.0 into 0.0, which has other bytes.
    return b"" if spectra is None else (spectra + 0.0).astype("<f8").tobytes()


def _unpacked(packed: bytes, pair: str, lmax: int) -> Array:
    return np.frombuffer(packed, "<f8").reshape(len(PAIRS), -1)[PAIRS.index(pair), : lmax + 1].copy()
