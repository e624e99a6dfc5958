"""The spectra that a method can keep or null: the CMB, moments of dust, synchrotron and the CIB, SZ and free-free.

Equations are numbered as in Remazeilles, Rotti & Chluba (2021).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.bands import KELVIN_PER_GHZ, T_CMB_K, Band, cmb_rj

# ν_s and ν_d of Eqs. 24 and 25. By convention they are WMAP's lowest channel and Planck's highest polarised one.
SYNC_REFERENCE_GHZ = 23.0
DUST_REFERENCE_GHZ = 353.0
# The conventional temperature of the Galaxy's ionised gas, on which the free-free spectrum depends only weakly.
ELECTRON_TEMPERATURE_K = 7000.0
# A convention: a table is smooth over a band if a polynomial in ln ν of this degree leaves under this share of its rms.
SMOOTH_DEGREE = 5
SMOOTH_RMS = 0.01
CMB = "cmb"


@dataclass(frozen=True)
class Pivots:
    """The spectral parameters about which the moments are taken.

    The defaults of synchrotron and dust are the paper's (Sect. 3.1). The CIB is a modified black body, like the dust.
    """

    beta_sync: float = -3.0
    beta_dust: float = 1.5
    temp_dust_k: float = 20.0
    beta_cib: float = 1.7
    temp_cib_k: float = 10.7


@dataclass(frozen=True)
class TabulatedSed:
    """A user's own spectrum, in Rayleigh-Jeans units."""

    name: str
    freq_ghz: tuple[float, ...]
    sed_rj: tuple[float, ...]

    def __call__(self, freq_ghz: Array) -> Array:
        """Interpolate as a power law between rows, or linearly if the spectrum is not positive."""
        values = np.array(self.sed_rj)
        if np.all(values > 0):
            return np.exp(np.interp(np.log(freq_ghz), np.log(self.freq_ghz), np.log(values)))
        return np.interp(freq_ghz, self.freq_ghz, values)


@lru_cache(maxsize=1024)
def rule_for(sed: TabulatedSed, band: Band) -> Band:
    """Return the band, refined if the spectrum has a line or an edge that its few frequencies would miss.

    A smooth table keeps the band's own rule, which the built-in moments and the simulated skies use too.
    """
    refined = band.refined(np.array(sed.freq_ghz))
    if refined is band:
        return band
    # Fit a polynomial in ln ν to the spectrum, by least squares under the band's weights.
    freq_ghz = np.array(refined.freq_ghz)
    log_freq = np.log(freq_ghz)
    root_weight = np.abs(refined.weight) ** 0.5
    values = root_weight * sed(freq_ghz)
    offset = (log_freq - root_weight**2 @ log_freq) / np.ptp(log_freq)
    basis = root_weight[:, None] * np.vander(offset, SMOOTH_DEGREE + 1)
    residual = values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
    return refined if np.linalg.norm(residual) > SMOOTH_RMS * np.linalg.norm(values) else band


def sync_rj(freq_ghz: Array | float, beta: Array | float) -> Array:
    """Return the power law (ν / 23 GHz)^β, in Rayleigh-Jeans units (Eq. 24). The arguments broadcast."""
    return np.exp(beta * np.log(freq_ghz / SYNC_REFERENCE_GHZ))


def dust_rj(freq_ghz: Array | float, beta: Array | float, temp_k: Array | float) -> Array:
    """Return the modified black body (ν / 353 GHz)^(β + 1) / (exp(hν / kT) − 1), in Rayleigh-Jeans units (Eq. 25)."""
    power_law = np.exp((beta + 1) * np.log(freq_ghz / DUST_REFERENCE_GHZ))
    return power_law / np.expm1(KELVIN_PER_GHZ * freq_ghz / temp_k)


def sync_factors(freq_ghz: Array) -> dict[str, Array | float]:
    """Return the spectrum of each synchrotron moment, divided by `sync_rj` (Eq. 27).

    Each suffix of a name is a derivative, and each derivative by β gives a factor ln(ν / 23 GHz).
    """
    by_beta = np.log(freq_ghz / SYNC_REFERENCE_GHZ)
    return {"sync": 1.0, "sync_beta": by_beta, "sync_beta2": by_beta**2}


def dust_factors(freq_ghz: Array, temp_k: float) -> dict[str, Array | float]:
    """Return the spectrum of each dust moment, divided by `dust_rj` (Eq. 29).

    Each suffix of a name is a derivative. With x = hν / kT, that by β gives a factor ln(ν / 353 GHz), and that by T a
    factor x eˣ / (T (eˣ − 1)), in 1 / K.
    """
    x = KELVIN_PER_GHZ * freq_ghz / temp_k
    by_beta = np.log(freq_ghz / DUST_REFERENCE_GHZ)
    by_temp = -x / temp_k / np.expm1(-x)
    return {
        "dust": 1.0,  # 29a
        "dust_beta": by_beta,  # 29b
        "dust_temp": by_temp,  # 29c
        "dust_beta2": by_beta**2,  # 29d
        "dust_temp2": by_temp * (x / np.tanh(x / 2) - 2) / temp_k,  # 29e
        "dust_beta_temp": by_beta * by_temp,  # 29f
    }


# The names come from the formulae, so that neither can be added without the other.
SYNC_MOMENTS = tuple(sync_factors(np.ones(1)))
DUST_MOMENTS = tuple(dust_factors(np.ones(1), Pivots.temp_dust_k))
CIB_MOMENTS = tuple(name.replace("dust", "cib") for name in DUST_MOMENTS)
MOMENTS = (*SYNC_MOMENTS, *DUST_MOMENTS, "tsz", "free_free", *CIB_MOMENTS, CMB)


def moment_rj(moment: str, pivots: Pivots, freq_ghz: Array) -> Array:
    """Return the spectrum of one of `MOMENTS` at each frequency, in Rayleigh-Jeans units and of arbitrary amplitude.

    Synchrotron and dust follow Eqs. 27 and 29. The thermal SZ effect is x coth(x / 2) − 4 in CMB units, with
    x = hν / k T_CMB. Free-free is optically thin, and so goes as g / ν², with the Gaunt factor g of Draine (2011).
    """
    if moment in SYNC_MOMENTS:
        return sync_factors(freq_ghz)[moment] * sync_rj(freq_ghz, pivots.beta_sync)
    if moment in CIB_MOMENTS:
        as_dust = Pivots(beta_dust=pivots.beta_cib, temp_dust_k=pivots.temp_cib_k)
        return moment_rj(moment.replace("cib", "dust"), as_dust, freq_ghz)
    if moment == CMB:
        return cmb_rj(freq_ghz)
    if moment == "tsz":
        x = KELVIN_PER_GHZ * freq_ghz / T_CMB_K
        return (x / np.tanh(x / 2) - 4) * cmb_rj(freq_ghz)
    if moment == "free_free":
        exponent = 5.960 - np.sqrt(3) / np.pi * np.log(freq_ghz * (ELECTRON_TEMPERATURE_K / 1e4) ** -1.5)
        gaunt = np.log(np.exp(exponent) + np.e)
        return gaunt / freq_ghz**2
    return dust_factors(freq_ghz, pivots.temp_dust_k)[moment] * dust_rj(freq_ghz, pivots.beta_dust, pivots.temp_dust_k)


@lru_cache(maxsize=32)
def _quadrature(bands: tuple[Band, ...]) -> tuple[Array, Array, Array]:
    """Return the nodes of all the bands end to end, their `rj_weights`, and the index at which each band starts."""
    starts = np.cumsum([0, *(len(band.freq_ghz) for band in bands[:-1])])
    weights = np.concatenate([band.rj_weights() for band in bands])
    return np.concatenate([band.freq_ghz for band in bands]), weights, starts


def _amplitude(kept: str | TabulatedSed, pivots: Pivots) -> float:
    """Return the factor by which to scale a kept spectrum, so that its map has the unit that `unit_of` names."""
    if kept == "tsz":
        return 1e6 * T_CMB_K
    if not isinstance(kept, str):
        return 1.0
    family = kept if kept == "free_free" else kept.partition("_")[0]
    reference_ghz = SYNC_REFERENCE_GHZ if family in ("sync", "free_free") else DUST_REFERENCE_GHZ
    return 1 / float(moment_rj(family, pivots, np.array(reference_ghz)))


def unit_of(kept: str | TabulatedSed) -> str:
    """Return the unit of the map of a spectrum that is kept. The map of a user's table is a pure number."""
    if not isinstance(kept, str):
        return ""
    if kept == CMB:
        return "uK_CMB"
    if kept == "tsz":
        return "y"
    _, by_temp, order = kept.partition("_temp")
    return f"uK_RJ K{order}" if by_temp else "uK_RJ"


def mixing_matrix(
    bands: Sequence[Band], moments: Sequence[str | TabulatedSed], pivots: Pivots, keep: str | TabulatedSed = CMB
) -> Array:
    """Return the matrix A of Eq. 32, (channel, 1 + moment): each spectrum integrated over each band, in uK_CMB.

    Column 0 is the spectrum to `keep`, for an amplitude of 1 in its `unit_of`. The others' amplitudes are arbitrary.
    """
    freq_ghz, weights, starts = _quadrature(tuple(bands))

    def column(spectrum: str | TabulatedSed) -> Array:
        if spectrum == CMB:
            return np.ones(len(bands))
        if isinstance(spectrum, TabulatedSed):
            return np.array([rule_for(spectrum, band).response(spectrum) for band in bands])
        return np.add.reduceat(weights * moment_rj(spectrum, pivots, freq_ghz), starts)

    with np.errstate(all="ignore"):  # The solver reports a spectrum that overflows.
        kept = column(keep) * (1 if keep == CMB else _amplitude(keep, pivots))
        return np.column_stack([kept, *map(column, moments)])
