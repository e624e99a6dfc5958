"""A channel of an instrument: its band, its beam and its noise."""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sphere.scan_filter import ObservationMatrix

# A convention: dividing by less would raise the noise, and any error of the transfer function, over twenty times.
FAINTEST_TRANSFER = 0.05


def gaussian_beam(fwhm_arcmin: float, lmax: int, field: str) -> Array:
    """Return b_l = exp(−(l (l + 1) − s²) σ² / 2) for l = 0 ... lmax, with spin s = 2 for E and B."""
    sigma = np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
    ell = np.arange(lmax + 1.0)
    spin = 0 if field == "T" else 2
    return np.exp(-(ell * (ell + 1) - spin**2) * sigma**2 / 2)


@dataclass(frozen=True)
class BeamTable:
    """The b_l, or the transfer function, of each field from l = 0, and the file that they came from."""

    path: str
    t: tuple[float, ...]
    e: tuple[float, ...]
    b: tuple[float, ...]

    @property
    def lmax(self) -> int:
        return len(self.t) - 1

    def of_field(self, field: str) -> tuple[float, ...]:
        """Return the column of the field "T", "E" or "B"."""
        return {"T": self.t, "E": self.e, "B": self.b}[field]


@dataclass(frozen=True)
class Channel:
    """One row of an instrument table. A blank `name` becomes the frequency, as in "22.8".

    `beam_table`, where there is one, is used in place of `fwhm_arcmin`. The noise power is that of
    `depth_p_uk_arcmin` times 1 + (l / knee_ell)^knee_slope. `unit` is that of this channel's maps. Their Q + iU is
    `map_gain` · exp(2i · `map_angle_deg`) times the sky's, and their T is `map_gain` times it. `transfer_table` holds
    the factor by which a filter has scaled their harmonic coefficients, apart from the beam. From l = 0, `leakage` is
    the BB that it has made of each unit of the sky's EE. A filter may have a `matrix` in the place of both.
    `errors` are the uncertainties of its gain, its angle in degrees and its band's centre in GHz, each one sigma.
    """

    name: str
    freq_ghz: float
    band: Band
    fwhm_arcmin: float | None
    beam_table: BeamTable | None = None
    depth_p_uk_arcmin: float | None = None
    knee_ell: float = 0
    knee_slope: float = 0
    unit: str | None = None
    band_label: str = "delta"
    beam_label: str = ""
    map_gain: float = 1.0
    map_angle_deg: float = 0.0
    transfer_table: BeamTable | None = None
    leakage: tuple[float, ...] = ()
    matrix: ObservationMatrix | None = None
    errors: tuple[float, ...] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if not self.name:
            object.__setattr__(self, "name", f"{self.freq_ghz:g}")

    def calibrate(self, values: Array) -> Array:
        """Undo the maps' known gain g and angle ψ: T → T / g, and Q + iU → (Q + iU) exp(−2iψ) / g, as for E + iB.

        `values` is (1, ...) for T, and (2, ...) for Q and U or for E and B.
        """
        if self.map_gain == 1 and self.map_angle_deg == 0:
            return values
        angle = np.radians(2 * self.map_angle_deg)
        cos, sin = np.cos(angle), np.sin(angle)
        correction = np.array([[cos, sin], [-sin, cos]] if len(values) == 2 else [[1]]) / self.map_gain
        return correction.astype(values.real.dtype) @ values

    def beam(self, lmax: int, field: str) -> Array:
        """Return b_l of the field "T", "E" or "B", for l = 0 ... lmax."""
        table = self.beam_table
        if table is None:
            if self.fwhm_arcmin is None:
                raise CmilcError(f"Channel {self.name} has no beam. Give it fwhm_arcmin or a beam table.")
            return gaussian_beam(self.fwhm_arcmin, lmax, field)
        if table.lmax < lmax:
            raise CmilcError(
                f"{table.path}: the beam table ends at l = {table.lmax}, short of lmax = {lmax}. "
                f"Give a longer table, or set `lmax` to {table.lmax} or less."
            )
        return np.array(table.of_field(field)[: lmax + 1])

    def least_multipole(self, lmax: int, field: str) -> int:
        """Return the first l at which the filter leaves enough of the sky to be divided out.

        It is 0 if that is so from l = 2, and lmax + 1 if it never is.
        """
        usable = self.transfer(lmax, field)[2:] >= FAINTEST_TRANSFER
        if usable[0]:
            return 0
        return 2 + int(np.argmax(usable)) if usable.any() else lmax + 1

    def leaked_amplitude(self, lmax: int) -> Array:
        """Return the root of the `leakage`, for l = 0 ... lmax. It holds its last value beyond its end."""
        table = np.sqrt(self.leakage or [0.0])
        return table[np.minimum(np.arange(lmax + 1), len(table) - 1)]

    def transfer(self, lmax: int, field: str) -> Array:
        """Return F_l of the field "T", "E" or "B", for l = 0 ... lmax. A table holds its last value beyond its end."""
        table = self.transfer_table
        if table is None:
            return np.ones(lmax + 1)
        return np.array(table.of_field(field))[np.minimum(np.arange(lmax + 1), table.lmax)]
