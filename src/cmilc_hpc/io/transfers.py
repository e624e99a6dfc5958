"""The transfer function of a filtered map: the factor F_l by which the filter scales the sky's coefficients."""

import math

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.beams import FIELD_OF_LABEL, MAX_ELL, field_label, for_each_field, in_order_given, multipole_column
from cmilc_hpc.io.curves import Curves, as_address, label_of, read_curves
from cmilc_hpc.io.text import located
from cmilc_hpc.io.words import UNCERTAINTY, has_word
from cmilc_hpc.sky.channels import BeamTable

PEAK_RANGE = (0.2, 1.5)  # A convention, which catches a table in per cent, or the wrong column.
# An estimate from simulations scatters about 0 where the filter leaves nothing.
_LOWEST = -0.05
_SPECTRA = ("TT", "EE", "BB")
_LEAKAGE = ("EEBB", "EETOBB", "EE2BB")
_FILLER = "(?:TRANSFER|FUNCTION|TF|FL|FELL|F|MODES?)*"


def _columns(address: Address) -> tuple[Array, Curves, Array | None]:
    """Return a file's multipoles, its factors, and any column EE_BB."""
    curves = read_curves(address, multipole_column)
    with located(str(address)):
        if len(curves.values) < 2:
            raise CmilcError("there is only one row. Give a row for each l, or for each bin.")
        ell_column = multipole_column(curves)
        ell = np.arange(len(curves.values), dtype=float) if ell_column is None else curves.values[:, ell_column]
        if ell.min() < 0 or ell.max() > MAX_ELL or len(np.unique(ell)) < len(ell):
            raise CmilcError(
                f"the multipoles run from {ell.min():g} to {ell.max():g}. Give each once, between 0 and {MAX_ELL}."
            )
        errors = [index for index, name in enumerate(curves.names) if has_word(name, UNCERTAINTY)]
        labels = {index: field_label(name, _FILLER) for index, name in enumerate(curves.names) if index not in errors}
        if len(leaks := [index for index, label in labels.items() if label in _LEAKAGE]) > 1:
            raise CmilcError("there are two columns for EE_BB. Keep one.")
    others = (ell_column, *errors, *leaks)
    factors = curves.take([index for index in range(curves.values.shape[1]) if index not in others])
    return ell, factors, curves.values[:, leaks[0]] if leaks else None


def read_leakage(address: Address, *, power: bool) -> tuple[float, ...]:
    """Return a file's column EE_BB from l = 0, if it has one. It holds its first value below its first row."""
    ell, _, leakage = _columns(address)
    if leakage is None:
        return ()
    if not power:
        raise CmilcError(f"{address}: EE_BB is a factor on the power spectrum. Name this file under power_transfer.")
    if not _LOWEST <= leakage.min() <= leakage.max() <= 1:
        raise CmilcError(
            f"{address}: EE_BB runs from {leakage.min():.4g} to {leakage.max():.4g}. Give the BB in the filtered map "
            "for each unit of the sky's EE, which lies between 0 and 1."
        )
    order = np.argsort(ell)
    return tuple(np.interp(np.arange(math.ceil(ell.max()) + 1), ell[order], np.maximum(leakage[order], 0)).tolist())


def read_transfer(source: str | Address, *, power: bool = False) -> BeamTable:
    """Return F_l from l = 0, from a file of F_l or, with `power`, of F_l².

    The file's values are interpolated linearly in l, and are 0 below its first row.
    """
    address = as_address(source)
    ell, factors, _ = _columns(address)
    with located(str(address)):
        columns = _by_field(factors, chosen=bool(address.columns), power=power)
        t, e, b = (_every_ell(ell, column) ** (0.5 if power else 1) for column in columns)
    return BeamTable(label_of(address), tuple(t.tolist()), tuple(e.tolist()), tuple(b.tolist()))


def _by_field(factors: Curves, *, chosen: bool, power: bool) -> tuple[Array, Array, Array]:
    names, count = factors.names, factors.values.shape[1]
    labels = [field_label(name, _FILLER) for name in names]
    if not power and (spectra := [name for name, label in zip(names, labels, strict=True) if label in _SPECTRA]):
        raise CmilcError(
            f"the column '{spectra[0]}' suggests a factor on the power spectrum. Name this file under "
            "power_transfer, or call its columns T, E and B if they multiply the coefficients."
        )
    labels = [label[0] if label in _SPECTRA else FIELD_OF_LABEL.get(label, "") for label in labels]
    if count == 1 or (count and chosen) or (not names and count <= 3):
        labels = in_order_given(labels or [""] * count)
    known = [label for label in labels if label]
    if len(set(known)) < max(len(known), 1 if count == 1 else 2):
        raise CmilcError(
            f"it is unclear which of its {count} columns of factors ({', '.join(names) or 'unnamed'}) is whose. "
            "Choose with `column`, or name them T, E and B."
        )
    return for_each_field({label: column for label, column in zip(labels, factors.values.T, strict=True) if label})


def _every_ell(ell: Array, factor: Array) -> Array:
    if not PEAK_RANGE[0] <= factor.max() <= PEAK_RANGE[1]:
        raise CmilcError(
            f"the transfer function peaks at {factor.max():.4g}, outside {PEAK_RANGE[0]} to {PEAK_RANGE[1]}. Give "
            "the share of the signal that the filter leaves, after l. If there are other columns, choose with `column`."
        )
    if factor.min() < _LOWEST:
        raise CmilcError(
            f"the transfer function is {factor.min():.4g} at l = {ell[factor.argmin()]:g}. "
            "Give 0 where the filter leaves nothing."
        )
    order = np.argsort(ell)
    return np.interp(np.arange(math.ceil(ell.max()) + 1), ell[order], np.maximum(factor[order], 0), left=0)
