"""Bandpasses: how a channel averages a spectrum, and the conversion to thermodynamic units."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cmilc_hpc.common import Array

T_CMB_K = 2.7255  # The measured temperature of the CMB.
KELVIN_PER_GHZ = 6.62607015e-34 * 1e9 / 1.380649e-23  # h / k, exact in the SI.
# A tabulated band gets a rule of this relative accuracy, which is about the rounding of a map in single precision.
BAND_TOLERANCE = 1e-7
# The numbers of nodes that are tried for it. The last bounds the cost, and is taken even if it misses the tolerance.
NODE_COUNTS = range(6, 33, 2)
# The rule is tested on dust with the paper's pivot parameters, and on each spectrum's moments up to this order.
TRIAL_BETA_DUST = 1.5
TRIAL_TEMP_DUST_K = 20.0
TRIAL_MOMENT_ORDER = 2
# A convention: a top hat, or a stretch between two rows of a table, gets this many Gauss-Legendre nodes. A top hat that
# is wider than this fraction of its centre gets twice as many.
NODES_PER_STRETCH = 8
WIDE_TOP_HAT = 0.5


def cmb_rj(freq_ghz: Array) -> Array:
    """Return the uK_RJ in one uK_CMB at each frequency: x² eˣ / (eˣ − 1)², with x = hν / k T_CMB."""
    x = KELVIN_PER_GHZ * freq_ghz / T_CMB_K
    return x**2 * np.exp(-x) / np.expm1(-x) ** 2


@dataclass(frozen=True)
class Band:
    """A quadrature rule for a channel's bandpass: ∫ τ(ν) I(ν) dν ∝ Σ weight · I(freq_ghz).

    I is a spectral radiance (as in MJy/sr), so τ is the transmission as Planck and PySM define it.
    The weights sum to 1. `nominal_ghz` is the frequency by which the channel is known, if it has one.

    The rule suits smooth spectra. For a line, `shape` has the rows (ν, τ) between which τ is linear.
    """

    freq_ghz: tuple[float, ...]
    weight: tuple[float, ...]
    nominal_ghz: float | None = None
    shape: tuple[tuple[float, ...], ...] | None = field(default=None, compare=False, repr=False)

    def rj_weights(self) -> Array:
        """Return g such that Σ g · T_RJ(freq_ghz) is what the channel measures, in uK_CMB for T_RJ in uK_RJ.

        g = weight · ν² / Σ (weight · ν² · `cmb_rj`), as (node).
        """
        freq_ghz = np.array(self.freq_ghz)
        radiance = np.array(self.weight) * freq_ghz**2
        return radiance / (radiance @ cmb_rj(freq_ghz))

    def response(self, sed_rj: Callable[[Array], Array]) -> float:
        """Return what the channel measures, in CMB units, of a spectrum in Rayleigh-Jeans units."""
        return float(self.rj_weights() @ sed_rj(np.array(self.freq_ghz)))

    def refined(self, corners_ghz: Array) -> "Band":
        """Return the band with a rule for a spectrum that is smooth only between some frequencies."""
        if self.shape is None or len(self.shape[0]) == 1:
            return self
        rows_ghz, transmission = np.array(self.shape)
        edges = np.union1d(rows_ghz, np.clip(corners_ghz, rows_ghz[0], rows_ghz[-1]))
        nodes, weight = np.polynomial.legendre.leggauss(NODES_PER_STRETCH)
        widths = np.diff(edges)[:, None]
        freq_ghz = edges[:-1, None] + widths * (1 + nodes) / 2
        weight = widths * weight * np.interp(freq_ghz, rows_ghz, transmission)
        return _band(freq_ghz.ravel(), weight.ravel(), self.nominal_ghz)


def delta_band(freq_ghz: float) -> Band:
    """Return the band of a single frequency."""
    return Band((float(freq_ghz),), (1.0,))


def top_hat_band(freq_ghz: float, fractional_width: float) -> Band:
    """Return the band with τ = 1 over freq_ghz · (1 ± fractional_width / 2), on Gauss-Legendre nodes."""
    if fractional_width == 0:
        return delta_band(freq_ghz)
    node_count = NODES_PER_STRETCH if fractional_width <= WIDE_TOP_HAT else 2 * NODES_PER_STRETCH
    nodes, weight = np.polynomial.legendre.leggauss(node_count)
    shape = np.array([freq_ghz * (1 + np.array([-1, 1]) * fractional_width / 2), [1, 1]])
    return _band(freq_ghz * (1 + nodes * fractional_width / 2), weight, freq_ghz, shape)


def tabulated_band(freq_ghz: Array, transmission: Array, nominal_ghz: float | None = None) -> Band:
    """Return the band of a table, integrated by the trapezoid rule as in PySM.

    A simulated sky costs one map per node, so the rows are replaced by the shortest Gauss rule that
    keeps the CMB, dust, synchrotron and their moments to BAND_TOLERANCE.
    """
    order = np.argsort(freq_ghz, kind="stable")
    freq_ghz = np.asarray(freq_ghz, dtype=float)[order]
    transmission = np.asarray(transmission, dtype=float)[order]
    shape = np.array([freq_ghz, transmission])[:, freq_ghz > 0]
    weight = transmission * trapezoid_widths(freq_ghz)
    used = (freq_ghz > 0) & (weight != 0)
    freq_ghz, weight = freq_ghz[used], weight[used] / weight[used].sum()

    centre_ghz = float(freq_ghz[np.argmax(weight)])
    spectra = _trial_spectra(freq_ghz, centre_ghz)
    exact = spectra @ weight
    allowed_error = BAND_TOLERANCE * (np.abs(spectra) @ np.abs(weight))
    # Far tails would draw nodes away from the band. The rows left out add up to at most a tenth of the allowed error.
    matters = np.any(np.abs(spectra * weight) > 0.1 * allowed_error[:, None] / len(weight), axis=0)
    # A Gauss rule needs a positive measure, and measured bands dip below zero in their noise.
    rows_by_sign = [matters & (weight > 0), matters & (weight < 0)]
    for count in NODE_COUNTS:
        rules = [_gauss_rule(freq_ghz[rows], weight[rows], count) for rows in rows_by_sign if rows.any()]
        nodes, node_weight = np.concatenate(rules, axis=1)
        if np.all(np.abs(_trial_spectra(nodes, centre_ghz) @ node_weight - exact) <= allowed_error):
            break
    return _band(nodes, node_weight, nominal_ghz, shape)


def trapezoid_widths(freq_ghz: Array) -> Array:
    """Return the width that the trapezoid rule gives to each of the sorted frequencies."""
    if len(freq_ghz) == 1:
        return np.ones(1)
    padded = np.pad(freq_ghz, 1, mode="edge")
    return (padded[2:] - padded[:-2]) / 2


def _band(freq_ghz: Array, weight: Array, nominal_ghz: float | None, shape: Array | None = None) -> Band:
    nominal_ghz = None if nominal_ghz is None else float(nominal_ghz)
    rows = None if shape is None else tuple(map(tuple, shape.tolist()))
    return Band(tuple(freq_ghz.tolist()), tuple((weight / weight.sum()).tolist()), nominal_ghz, rows)


def _trial_spectra(freq_ghz: Array, centre_ghz: float) -> Array:
    """Return the radiances, (spectrum, frequency), on which a band's rule is tested. Their units are arbitrary.

    They are those of the CMB, dust, synchrotron and a flat spectrum, each times the powers of ln ν that give moments.
    """
    ratio = freq_ghz / centre_ghz
    x = KELVIN_PER_GHZ * freq_ghz / TRIAL_TEMP_DUST_K
    dust = ratio ** (TRIAL_BETA_DUST + 3) * np.exp(-x) / -np.expm1(-x)
    spectra = (ratio**2 * cmb_rj(freq_ghz), dust, 1 / ratio, np.ones_like(ratio))
    orders = range(TRIAL_MOMENT_ORDER + 1)
    return np.array([spectrum * np.log(ratio) ** order for spectrum in spectra for order in orders])


def _gauss_rule(freq_ghz: Array, weight: Array, count: int) -> Array:
    """Return the nodes and weights (2, count) that are exact for polynomials in ln ν of degree < 2 count.

    The weights must share one sign. This is the Golub-Welsch method, on a Lanczos basis.
    """
    if len(np.unique(freq_ghz)) <= count:
        return np.array([freq_ghz, weight])
    log_freq = np.log(freq_ghz)
    offset = log_freq - log_freq.mean()
    basis = np.zeros((count, len(weight)))
    basis[0] = np.sqrt(weight / weight.sum())
    for row in range(1, count):
        vector = offset * basis[row - 1]
        for _ in range(2):  # One pass loses orthogonality where the weights span many decades.
            vector -= (basis @ vector) @ basis
        basis[row] = vector / np.linalg.norm(vector)
    nodes, vectors = np.linalg.eigh((basis * offset) @ basis.T)
    return np.array([np.exp(nodes + log_freq.mean()), weight.sum() * vectors[0] ** 2])
