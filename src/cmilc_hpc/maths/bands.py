"""Bandpasses: how a channel averages a spectrum, and the conversion to thermodynamic units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.maths.types import Array

T_CMB_K = 2.7255
KELVIN_PER_GHZ = 6.62607015e-34 * 1e9 / 1.380649e-23  # h / k


def cmb_rj(freq_ghz: Array) -> Array:
    """Return the Rayleigh-Jeans temperature of a unit CMB fluctuation: x² eˣ / (eˣ − 1)²."""
    x = KELVIN_PER_GHZ * freq_ghz / T_CMB_K
    return x**2 * np.exp(-x) / np.expm1(-x) ** 2


@dataclass(frozen=True)
class Band:
    """A quadrature rule for a channel's bandpass: ∫ τ(ν) I(ν) dν ∝ Σ weight · I(freq_ghz).

    I is a spectral radiance (as in MJy/sr), so τ is the transmission as Planck and PySM define it.
    The weights sum to 1.
    """

    freq_ghz: tuple[float, ...]
    weight: tuple[float, ...]

    def rj_weights(self) -> Array:
        """Return g such that Σ g · T_RJ(freq_ghz) is what the channel measures in CMB units."""
        freq_ghz = np.array(self.freq_ghz)
        radiance = np.array(self.weight) * freq_ghz**2
        return radiance / (radiance @ cmb_rj(freq_ghz))

    def response(self, sed_rj: Callable[[Array], Array]) -> float:
        """Return what the channel measures, in CMB units, of a spectrum in Rayleigh-Jeans units."""
        return float(self.rj_weights() @ sed_rj(np.array(self.freq_ghz)))


def delta_band(freq_ghz: float) -> Band:
    """Return the band of a single frequency."""
    return Band((float(freq_ghz),), (1.0,))
