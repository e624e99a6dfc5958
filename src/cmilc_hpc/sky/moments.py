"""The spectra that a method can keep or null: the CMB, moments of dust, synchrotron and the CIB, SZ and free-free.

Equations are numbered as in Remazeilles, Rotti & Chluba (2021).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.bands import KELVIN_PER_GHZ, T_CMB_K, Band, cmb_rj

SYNC_REFERENCE_GHZ = 23.0
DUST_REFERENCE_GHZ = 353.0
ELECTRON_TEMPERATURE_K = 7000.0
# A table is smooth over a band if a polynomial in ln ν of this degree leaves less than this share of its rms.
SMOOTH_DEGREE, SMOOTH_RMS = 5, 0.01
CMB = "cmb"


@dataclass(frozen=True)
class Pivots:
    """The spectral parameters about which the moments are taken."""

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
    if (fine := band.refined(np.array(sed.freq_ghz))) is band:
        return band
    freq_ghz, root = np.array(fine.freq_ghz), np.abs(fine.weight) ** 0.5
    values, log_freq = root * sed(freq_ghz), np.log(freq_ghz)
    basis = root[:, None] * np.vander((log_freq - root**2 @ log_freq) / np.ptp(log_freq), SMOOTH_DEGREE + 1)
    rest = values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
    return fine if np.linalg.norm(rest) > SMOOTH_RMS * np.linalg.norm(values) else band


def sync_rj(freq_ghz: Array | float, beta: Array | float) -> Array:
    """Return the power law (ν / 23 GHz)^β (Eq. 24)."""
    return np.exp(beta * np.log(freq_ghz / SYNC_REFERENCE_GHZ))


def dust_rj(freq_ghz: Array | float, beta: Array | float, temp_k: Array | float) -> Array:
    """Return the modified black body (ν / 353 GHz)^(β + 1) / (exp(hν / kT) − 1) (Eq. 25)."""
    power_law = np.exp((beta + 1) * np.log(freq_ghz / DUST_REFERENCE_GHZ))
    return power_law / np.expm1(KELVIN_PER_GHZ * freq_ghz / temp_k)


def sync_factors(freq_ghz: Array) -> dict[str, Array | float]:
    """Return each of synchrotron's moments over `sync_rj`. Each suffix of a name is one derivative (Eq. 27)."""
    by_beta = np.log(freq_ghz / SYNC_REFERENCE_GHZ)
    return {"sync": 1.0, "sync_beta": by_beta, "sync_beta2": by_beta**2}


def dust_factors(freq_ghz: Array, temp_k: float) -> dict[str, Array | float]:
    """Return each of the dust's moments over `dust_rj`. Each suffix of a name is one derivative (Eq. 29)."""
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
    """Return the spectrum of one of `MOMENTS`, in Rayleigh-Jeans units."""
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
        # Optically thin, with the Gaunt factor of Draine (2011).
        exponent = 5.960 - np.sqrt(3) / np.pi * np.log(freq_ghz * (ELECTRON_TEMPERATURE_K / 1e4) ** -1.5)
        return np.log(np.exp(exponent) + np.e) / freq_ghz**2
    return dust_factors(freq_ghz, pivots.temp_dust_k)[moment] * dust_rj(freq_ghz, pivots.beta_dust, pivots.temp_dust_k)


@lru_cache(maxsize=32)
def _quadrature(bands: tuple[Band, ...]) -> tuple[Array, Array, Array]:
    """Return the frequencies and weights of all the bands in a row, and where each band starts."""
    starts = np.cumsum([0, *(len(band.freq_ghz) for band in bands[:-1])])
    weights = np.concatenate([band.rj_weights() for band in bands])
    return np.concatenate([band.freq_ghz for band in bands]), weights, starts


def _amplitude(kept: str | TabulatedSed, pivots: Pivots) -> float:
    """Return the factor on a spectrum with which its map has the unit that `unit_of` names."""
    if kept == "tsz":
        return 1e6 * T_CMB_K
    if not isinstance(kept, str):
        return 1.0
    family = kept if kept == "free_free" else kept.partition("_")[0]
    reference_ghz = SYNC_REFERENCE_GHZ if family in ("sync", "free_free") else DUST_REFERENCE_GHZ
    return 1 / float(moment_rj(family, pivots, np.array(reference_ghz)))


def unit_of(kept: str | TabulatedSed) -> str:
    """Return the unit of the map of a spectrum that is kept. That of a user's table is the table's own amplitude."""
    if not isinstance(kept, str):
        return ""
    _, by_temp, order = kept.partition("_temp")
    kelvins = f" K{order}" * bool(by_temp)
    return {CMB: "uK_CMB", "tsz": "y"}.get(kept, f"uK_RJ{kelvins}")


def mixing_matrix(
    bands: Sequence[Band], moments: Sequence[str | TabulatedSed], pivots: Pivots, keep: str | TabulatedSed = CMB
) -> Array:
    """Return A (Eq. 32), as (channel, 1 + moment), in CMB units. Column 0 is the spectrum to `keep`, per `unit_of`."""
    freq_ghz, weights, starts = _quadrature(tuple(bands))

    def column(one: str | TabulatedSed) -> Array:
        if one == CMB:
            return np.ones(len(bands))
        if isinstance(one, TabulatedSed):
            return np.array([rule_for(one, band).response(one) for band in bands])
        return np.add.reduceat(weights * moment_rj(one, pivots, freq_ghz), starts)

    with np.errstate(all="ignore"):  # The solver reports a spectrum that overflows.
        kept = column(keep) * (1 if keep == CMB else _amplitude(keep, pivots))
        return np.column_stack([kept, *map(column, moments)])
