"""Tabulated beams b_l, from text, FITS, .npy, .npz or HDF5."""

import re

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.curves import Curves, as_address, label_of, read_curves
from cmilc_hpc.io.text import located
from cmilc_hpc.io.words import has_word
from cmilc_hpc.sky.channels import BeamTable

MAX_ELL = 10**6  # A guard on memory, as a table is filled in at every l.
# Conventions. A normalised beam peaks within this of 1, and the beams of T, E and B agree this well at low l.
_TOLERANCE = 0.2
_FILLER = "(?:BEAMS?|BELL|BL|MODES?)*"
FIELDS = {
    "T": ("T", "I", "TEMP", "TEMPERATURE"),
    "E": ("E", "GRAD", "GRADIENT"),
    "B": ("B", "CURL"),
    "P": ("P", "POL", "POLARISATION", "POLARIZATION"),
}
FIELD_OF_LABEL = {label: field for field, labels in FIELDS.items() for label in labels}
_MULTIPOLE = ("L", "ELL", "ELLS", "MULTIPOLE")
_NOT_A_BEAM = r"theta(deg|rad)?|angles?|radius|arcmin(ute)?s?|deg(ree)?s?|[teb]{2} 2 [teb]{2}|^w ?(l|ell)$|sq(uared?)?"
_SQUARE = re.compile(r"\^2|\*\*2|²")


def read_beam(source: str | Address) -> BeamTable:
    """Return the beam in a file whose columns are [l,] b_l, or [l,] T, E, B, or [l,] T, polarisation."""
    address = as_address(source)
    curves = read_curves(address, multipole_column)
    names, values = curves.names, curves.values
    with located(str(address)):
        if suspect := [name for name in names if has_word(name, _NOT_A_BEAM) or _SQUARE.search(name)]:
            raise CmilcError(
                f"the column '{suspect[0]}' suggests a profile in angle or a squared window. "
                "Give the beam's transfer function b_l against l."
            )
        if len(values) < 3:
            raise CmilcError(f"only {len(values)} rows. Give a beam with one row for each l.")
        labels = [field_label(name) for name in names] or [""] * values.shape[1]
        for spellings in FIELDS.values():
            if len(rivals := [name for name, label in zip(names, labels, strict=False) if label in spellings]) > 1:
                raise CmilcError(f"the columns {', '.join(rivals)} name the same beam. Keep one.")
        ell, columns, labels = _split_multipoles(curves, labels)
        if address.columns:
            labels = in_order_given(labels)
        t, e, b = (_every_ell(ell, column) for column in _by_field(ell, columns, labels))
    return BeamTable(label_of(address), t, e, b)


def field_label(name: str, filler: str = _FILLER) -> str:
    """Return a column's name without the `filler` words around its field, as T for bl_T."""
    return re.sub(f"^{filler}|{filler}$", "", re.sub("[^A-Z0-9]", "", name.upper()))


def multipole_column(curves: Curves) -> int | None:
    """Return the index of the column of l: the one so named, or else the first if it reaches 2, as no b_l does."""
    values = curves.values
    labels = [field_label(name) for name in curves.names]
    place = next((i for i, label in enumerate(labels) if label in _MULTIPOLE and values[:, i].max() >= 2), 0)
    named = bool(labels) and labels[place] in _MULTIPOLE
    return place if values.shape[1] > 1 and (named or values[:, 0].max() >= 2) else None


def in_order_given(labels: list[str]) -> list[str]:
    """Return the fields of columns that the user chose. Unless their names say, they are T; T, P; or T, E, B."""
    if len(labels) > 3:
        raise CmilcError(f"`columns` names {len(labels)}. Give one, or two for T and P, or three for T, E and B.")
    if all(label in FIELD_OF_LABEL for label in labels):
        return labels
    return list(("T", "TP", "TEB")[len(labels) - 1])


def for_each_field(named: dict[str, Array]) -> tuple[Array, Array, Array]:
    """Return T, E and B. One that is missing from `named` is the first of P, E, B and T that is there."""
    polarised = next(named[field] for field in "PEBT" if field in named)
    return named.get("T", polarised), named.get("E", polarised), named.get("B", polarised)


def _split_multipoles(curves: Curves, labels: list[str]) -> tuple[Array, Array, list[str]]:
    """Return l in rising order, the other columns (column, row), and their labels."""
    values, place = curves.values, multipole_column(curves)
    if place is None:
        return np.arange(len(values), dtype=float), values.T, labels
    values = values[np.argsort(values[:, place])]
    ell = values[:, place]
    if np.any(ell != np.round(ell)) or np.any(np.diff(ell) == 0) or not 0 <= ell[0] <= 2 or ell[-1] > MAX_ELL:
        raise CmilcError(
            f"the multipoles run from {ell[0]:g} to {ell[-1]:g}. Give columns l and b_l, with l in "
            "whole numbers, each once, from 0, 1 or 2."
        )
    return ell, np.delete(values, place, axis=1).T, labels[:place] + labels[place + 1 :]


def _by_field(ell: Array, columns: Array, labels: list[str]) -> tuple[Array, Array, Array]:
    named = {
        FIELD_OF_LABEL[label]: beam for beam, label in zip(columns, labels, strict=True) if label in FIELD_OF_LABEL
    }
    # One name settles nothing: a lone "B" is the beam itself. Unlike a beam, its error is small at low l.
    if len(named) < 2:
        at_low_ell = columns[:, np.argmax(ell >= 2)]
        alike = np.flatnonzero(np.abs(at_low_ell - at_low_ell[0]) <= _TOLERANCE * abs(at_low_ell[0]))
        if len(alike) > 4 or (len(alike) > 1 and any(labels)):
            raise CmilcError(
                f"{len(alike)} columns look like beams, and it is unclear which is whose. "
                "Choose with `column`, or give one file per channel, and name its columns T, E and B."
            )
        named = dict(zip("TEB", columns[alike], strict=False))
    return for_each_field(named)


def _every_ell(ell: Array, beam: Array) -> tuple[float, ...]:
    """Return b_l at every l from 0, interpolated in l(l+1), after checking that it is normalised."""
    if not 1 - _TOLERANCE <= beam.max() <= 1 + _TOLERANCE:
        raise CmilcError(
            f"the beam peaks at {beam.max():.4g}, not near 1. Give b_l normalised to 1 at low l, in the column after l."
        )
    # Polarised beams are often written as zero below l = 2, where they are undefined.
    defined = (ell >= 2) | (beam != 0)
    every_ell = np.arange(ell[-1] + 1)
    known, wanted = (ell * (ell + 1))[defined], every_ell * (every_ell + 1)
    beam = beam[defined]
    if np.all(beam > 0) and np.any(np.diff(ell) > 1):
        return tuple(np.exp(np.interp(wanted, known, np.log(beam))).tolist())  # exact for a Gaussian
    return tuple(np.interp(wanted, known, beam).tolist())
