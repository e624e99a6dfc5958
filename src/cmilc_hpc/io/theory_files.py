"""The user's own theory spectra, as CAMB and CLASS write them.

Few of these files say what they hold. But every cosmology that fits the sky has nearly the built-in spectra, while
the conventions differ by large factors. So the built-in table tells them apart, and what fits none is refused.
"""

import math
import re

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.arrays import format_of
from cmilc_hpc.io.cells import parse_number
from cmilc_hpc.io.curves import Curves, label_of, read_curves
from cmilc_hpc.io.text import Line, is_comment, located, read_lines
from cmilc_hpc.sky.cmb import PAIRS, Theory, theory

TT, EE, BB, TE = range(4)
_T_CMB_UK = 2.7255e6  # The default of both programs.
_TO_UK2 = {"uK^2": 1.0, "dimensionless": _T_CMB_UK**2, "K^2": 1e12}
# The limits below are conventions, unless a comment gives the figures behind one.
# Spectra are compared between these l: above the reionisation bump, which goes as tau², and while tensors matter.
_FIRST, _LAST = 40, 300
_LEAST_LMAX = 60  # Spectra must reach this l, as they are told apart at l = 40...60.
_LEVEL_LAST = 120  # A level is measured up to this l, about the tensors' recombination peak.
_TE_NEGATIVE_BY = 100  # TE has been negative by this l, for scalars and for tensors.
# The largest factor by which a spectrum's shape may leave the built-in one's.
_SHAPE_FACTOR = 2.0
# How far a level may be from the built-in one. A stated r is given room for another pivot or tilt.
_LEVEL, _LEVEL_OF_TENSORS = (0.75, 1.25), (0.4, 2.5)
# Dimensionless l(l+1) C_l, with no 2π, is 0.85 of D_l in K², so that unit must fit closely.
_LEVEL_IN_KELVIN = (0.9, 1.1)
_NOTED = 0.05  # A BB that is further than this from the built-in one gets a note.
# BB / EE at l = 40...60 is 0.87 for tensors, 0.006 for lensed scalars, and 0.25 for their sum with r = 1.
_TENSOR_BB_OVER_EE = 0.7
# Lensing's BB is white at low l. Tensors of r = 5e-5 raise l = 2...4 by this factor.
_BUMP = 1.2
# Interpolation in l leaves the tail of a tensor spectrum ringing about zero, below this share of its largest D_l.
_RINGING = 1e-3

_SOURCES = {
    "lensed": "CAMB's _lensedCls.dat or get_lensed_scalar_cls(), or CLASS's cl_lensed.dat with `modes = s`",
    "tensor": "CAMB's _tensCls.dat or get_tensor_cls(), or CLASS's clt.dat",
}
# Fortran drops the E to make room for an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<!\S)([+-]?\d*\.\d+)([+-]\d{3})(?!\S)")
_NOT_FINITE = re.compile(r"(?<![^\s,;])[+-]?(?:nan|inf(?:inity)?|\*{3,})(?![^\s,;])", re.IGNORECASE)
_NAME = re.compile(r"(?:\d+:)?(?:[CD]_?(?:ELL|L)?[_^]?)?(?P<name>L|ELL|[TEB]X?[TEB])(?:[(\[].*)?")
_CLASS_UNIT = re.compile(r"#\s*dimensionless .*\[l\(l\+1\)/2pi\]")


def read_theory(
    lensed: Address | None, tensor: Address | None, tensor_r: float | None, lmax: int, notes: list[str]
) -> Theory:
    """Return the theory in these files. `tensor_r` is the r that the tensor file was computed for."""
    if tensor_r is not None and tensor is None:
        raise CmilcError("`theory.tensor_r` is the r of a file, but there is no `theory.tensor`. Give both or neither.")
    if tensor_r is not None and not 0 < tensor_r < math.inf:
        raise CmilcError(f"`theory.tensor_r` is {tensor_r}. Give the r, above 0, that {tensor} was computed for.")
    if lensed is None and tensor is None:
        return Theory()
    scalars, lensed_label = _read_lensed(lensed, lmax, notes) if lensed else (None, "built in")
    tensors, tensor_label = _read_tensor(tensor, tensor_r, lmax, notes) if tensor else (None, "built in")
    return Theory.of(scalars, tensors, f"lensed {lensed_label}; tensor {tensor_label}")


def _read_lensed(address: Address, lmax: int, notes: list[str]) -> tuple[Array, str]:
    curves, units = _read_table(address)
    with located(str(address)):
        spectra, form = _spectra(curves, "lensed")
        last = spectra.shape[1] - 1
        if last < lmax:
            raise CmilcError(
                f"its spectra end at l = {last}, before lmax = {lmax}. Compute them further, or lower `lmax`."
            )
        levels = {unit: _level(spectra, "lensed", TT) * _TO_UK2[unit] for unit in units}
        unit = min(levels, key=lambda unit: abs(math.log(levels[unit])))
        spectra = spectra * _TO_UK2[unit]
        _check_lensing_alone(spectra)
        if not _fits(levels[unit], unit, _LEVEL):
            raise CmilcError(
                f"read as {form}, {unit}, its TT is {levels[unit]:.3g} times the sky's, so its unit is in doubt. "
                "Write C_l or l(l+1) C_l / 2π, in uK^2."
            )
        _check_shapes(spectra, "lensed")
        spectra = _physical(spectra, lmax, ringing=0.0)
    if abs((level := _level(spectra, "lensed", BB)) - 1) > _NOTED:
        notes.append(f"{address}: its lensing BB is {level:.3g} times the built-in one. It is used as it is.")
    if (ripple := np.abs(_ratio(spectra, "lensed", BB, first=2)[:_FIRST] / level - 1).max()) > _NOTED:
        notes.append(
            f"{address}: below l = {_FIRST}, its BB is up to {ripple:.0%} off the shape of lensing. If it was computed "
            "to a low l, or with tensors, compute it again to l = 2500 or further, with r = 0."
        )
    return spectra, f"{label_of(address)} ({form}, {unit}, to l = {last})"


def _read_tensor(address: Address, stated_r: float | None, lmax: int, notes: list[str]) -> tuple[Array, str]:
    curves, units = _read_table(address)
    with located(str(address)):
        spectra, form = _spectra(curves, "tensor")
        last = spectra.shape[1] - 1
        if last < min(lmax, _LAST):
            raise CmilcError(
                f"its spectra end at l = {last}, where tensors still matter. "
                f"Compute them to l = {min(lmax, _LAST)} or further."
            )
        _check_shapes(spectra, "tensor")
        r = stated_r or 1.0
        unit = _tensor_unit({unit: _level(spectra, "tensor", BB) * _TO_UK2[unit] for unit in units}, stated_r)
        spectra = _physical(spectra * (_TO_UK2[unit] / r), lmax, _RINGING)
    if last < lmax:
        notes.append(f"{address}: its tensor spectra end at l = {last}, and are taken as zero from there to {lmax}.")
    if abs((level := _level(spectra, "tensor", BB)) - 1) > _NOTED:
        notes.append(
            f"{address}: taken as r = {r:g} ({unit}), its BB is {level:.3g} times the built-in one (n_t = 0, pivot "
            f"0.05/Mpc), which scales a fitted r by about {1 / level:.2f}. Check `theory.tensor_r`, and n_t, which "
            "CAMB and CLASS set to about -r/8 unless told otherwise."
        )
    return spectra, f"{label_of(address)} ({form}, {unit}, to l = {last}, r = {r:g})"


def _tensor_unit(seeming_r: dict[str, float], stated_r: float | None) -> str:
    """Return the unit in which the file is for the stated r, or else r = 1. `seeming_r` is its r in each unit."""
    for unit, r in seeming_r.items():
        if _fits(r / (stated_r or 1), unit, _LEVEL_OF_TENSORS):
            return unit
    likely = {unit: r for unit, r in seeming_r.items() if 1e-7 < r < 100} or seeming_r  # Only to shorten the message.
    seems = " or ".join(f"r = {r:.3g} ({unit})" for unit, r in likely.items())
    raise CmilcError(
        f"its BB seems to be for {seems}, not r = {stated_r or 1:g}. Set `theory.tensor_r` to the r that it was "
        "computed for. If that is so already, compute it with n_t = 0 and a pivot of 0.05/Mpc."
    )


def _fits(level: float, unit: str, bounds: tuple[float, float]) -> bool:
    low, high = _LEVEL_IN_KELVIN if unit == "K^2" else bounds
    return low <= level <= high


def _read_table(address: Address) -> tuple[Curves, list[str]]:
    """Return a file's columns, and the units that its header leaves possible."""
    lines = [] if format_of(address.path) else read_lines(address.path)
    rows = [line for line in lines if not is_comment(line)]
    for line in rows:
        if line.text.lstrip()[0].isdigit() and (not_finite := _NOT_FINITE.search(line.text.partition("#")[0])):
            raise CmilcError(
                f"{address}, line {line.number}: '{not_finite[0]}' is not a finite number. "
                "Compute the spectra again, with zeros at l = 0 and 1."
            )
    units = ["dimensionless"] if any(_CLASS_UNIT.match(line.text) for line in lines) else list(_TO_UK2)
    if address == Address(address.path) and any(_BARE_EXPONENT.search(line.text) for line in rows):
        return _fortran_table(address, lines, rows), units
    return read_curves(address, _multipole_column), units


def _fortran_table(address: Address, lines: list[Line], rows: list[Line]) -> Curves:
    values: list[list[float]] = []
    for line in rows:
        with located(f"{address}, line {line.number}"):
            values.append([parse_number(cell, {"."}) for cell in _BARE_EXPONENT.sub(r"\1e\2", line.text).split()])
            if len(values[-1]) != len(values[0]):
                raise CmilcError(
                    "this is not a full row of finite numbers. Complete the row, or start it with # if it is a comment."
                )
    above = [line.text.lstrip("# ").split() for line in lines if line.number < rows[0].number]
    return Curves(next((tuple(names) for names in above[::-1] if len(names) == len(values[0])), ()), np.array(values))


def _column_labels(curves: Curves) -> list[str]:
    """Return L, a pair such as TE, or "" for each column."""
    matches = (_NAME.fullmatch(name.upper()) for name in curves.names)
    return [match["name"].replace("X", "").replace("ELL", "L") if match else "" for match in matches]


def _multipole_column(curves: Curves) -> int | None:
    if "L" in (names := _column_labels(curves)):
        return names.index("L")
    first = curves.values[:, 0]
    # A TT that is rounded to whole numbers does not go in steps of one.
    in_steps_of_one = np.count_nonzero(np.abs(np.diff(first)) == 1) > 0.9 * len(first)
    rising_integers = np.all(first == np.round(first)) and np.all(np.diff(first) > 0)
    return 0 if in_steps_of_one or rising_integers else None


def _spectra(curves: Curves, kind: str) -> tuple[Array, str]:
    """Return C_l as (pair, l) in the file's own unit, and whether it held C_l or D_l."""
    axis = _multipole_column(curves)
    names = _column_labels(curves)
    places = [place for place in range(curves.values.shape[1]) if place != axis][:4]
    named = len(set(names) & set(PAIRS)) >= 3
    if named:
        places = [names.index(pair) for pair in PAIRS if pair in names]
    if len(places) < 4:
        content = f"the columns {', '.join(curves.names)}" if named else f"{len(places)} columns of spectra"
        raise CmilcError(f"it has {content}, but TT, EE, BB and TE are needed. Give {_SOURCES[kind]}.")
    if named and any(names.count(pair) > 1 for pair in PAIRS):
        raise CmilcError("several columns name the same spectrum. Keep one each of TT, EE, BB and TE.")
    spectra = _by_multipole(curves.values[:, places].T, None if axis is None else curves.values[:, axis], kind)
    order = _spectrum_order(spectra, kind)
    if named and order != [TT, EE, BB, TE]:
        looks = " ".join(PAIRS[order.index(place)] for place in range(4))
        raise CmilcError(f"its columns named TT EE BB TE look like {looks}. Correct the header.")
    # Both programs put TT first. What outweighs it in CAMB's _scalCls.dat is the lensing potential.
    if order[TT] != 0:
        raise CmilcError(f"its columns have no names, and are not TT followed by EE, BB and TE. Give {_SOURCES[kind]}.")
    spectra = spectra[order]
    _check_kind(spectra, kind)
    return _as_c_l(spectra, kind)


def _by_multipole(columns: Array, ell: Array | None, kind: str) -> Array:
    """Return the columns from l = 0, without the zeros that CAMB pads an array with."""
    filled = np.flatnonzero(columns.any(axis=0))
    if not len(filled):
        raise CmilcError(f"its spectra are all zero. Give {_SOURCES[kind]}{', for r > 0' if kind == 'tensor' else ''}.")
    if ell is None:
        if filled[0] != 2:
            raise CmilcError(
                "it has no column of l, and does not start with two rows of zeros for l = 0 and 1, so its "
                "multipoles are in doubt. Add l as the first column."
            )
    else:
        columns, ell = columns[:, np.argsort(ell)], np.sort(ell)
        if ell[0] not in (0, 1, 2):
            raise CmilcError(f"it starts at l = {ell[0]:g}. Give every l from 2.")
        if len(gaps := np.flatnonzero(np.diff(ell) != 1)):
            raise CmilcError(f"l = {ell[gaps[0]]:g} is followed by {ell[gaps[0] + 1]:g}. Give every l from 2, once.")
        columns = np.pad(columns, ((0, 0), (int(ell[0]), 0)))
        if np.count_nonzero(columns[:, :2].any(axis=1)) > 1:
            raise CmilcError("polarisation has no l = 0 or 1, but those rows are not zero. Check the column of l.")
        columns[:, :2] = 0
    last = max(np.flatnonzero(columns.any(axis=0)), default=0)
    if last < _LEAST_LMAX:
        raise CmilcError(f"its spectra end at l = {last}, too soon to tell what they are. Compute them to l = {_LAST}.")
    return columns[:, : last + 1]


def _spectrum_order(columns: Array, kind: str) -> list[int]:
    """Return the places of TT, EE, BB and TE. Only TE changes sign, and TT > EE > BB for scalars and tensors alike."""
    low_ell = columns[:, : _TE_NEGATIVE_BY + 1]
    negative = np.flatnonzero(-low_ell.min(axis=1) > _RINGING * np.abs(low_ell).max(axis=1)).tolist()
    if len(negative) != 1:
        raise CmilcError(
            f"{len(negative)} of its four spectra are negative below l = 100, where only TE is. Give {_SOURCES[kind]}."
        )
    power = columns[:, _FIRST : _LEAST_LMAX + 1].sum(axis=1)
    return [*sorted(set(range(4)) - set(negative), key=lambda place: -power[place]), *negative]


def _check_kind(spectra: Array, kind: str) -> None:
    tt, ee, bb, _ = spectra[:, _FIRST : _LEAST_LMAX + 1].sum(axis=1)
    # EE is about 1e-4 of TT here.
    if not 1e-5 * tt < ee < 1e-3 * tt or np.any(spectra[[TT, EE], 2 : _LEAST_LMAX + 1] <= 0):
        raise CmilcError(f"its columns are not the CMB's TT, EE, BB and TE from l = 2. Give {_SOURCES[kind]}.")
    if (bb > _TENSOR_BB_OVER_EE * ee) != (kind == "tensor"):
        holds = "scalars" if kind == "tensor" else "tensors alone"
        raise CmilcError(
            f"it is given as `theory.{kind}`, but holds {holds}: BB is {bb / ee:.2g} of EE near l = 50. "
            f"Check that the files are not swapped, and give {_SOURCES[kind]}."
        )


def _as_c_l(spectra: Array, kind: str) -> tuple[Array, str]:
    """Tell C_l from D_l = l(l+1) C_l / 2π by TT's slope: from l = 10 to 60 they part by a factor of 33."""
    ratio = _ratio(spectra, kind, TT, first=10)
    factor = _d_over_c(spectra)
    if ratio[50] / ratio[0] < math.sqrt(factor[60] / factor[10]):
        return spectra, "C_l"
    return spectra / factor, "D_l"


def _d_over_c(spectra: Array) -> Array:
    ell = np.maximum(np.arange(spectra.shape[1]), 1)
    return ell * (ell + 1) / (2 * np.pi)


def _built_in(kind: str, pair: int) -> Array:
    return theory(PAIRS[pair], _LAST)[kind == "tensor"]


def _ratio(spectra: Array, kind: str, pair: int, first: int = _FIRST) -> Array:
    spectrum = spectra[pair, first : _LAST + 1]
    return spectrum / _built_in(kind, pair)[first : first + len(spectrum)]


def _level(spectra: Array, kind: str, pair: int) -> float:
    """Return the median ratio of a spectrum to the built-in one."""
    return float(np.median(_ratio(spectra[:, : _LEVEL_LAST + 1], kind, pair)))


def _check_lensing_alone(spectra: Array) -> None:
    level = _level(spectra, "lensed", BB)
    if level < 1e-3:  # A numerical guard: unlensed BB is zero but for rounding.
        raise CmilcError(f"its BB is zero, so these spectra are not lensed. Give {_SOURCES['lensed']}.")
    ratio = _ratio(spectra, "lensed", BB, first=2)
    if ratio[:3].mean() > _BUMP * level:
        templates = np.transpose([_built_in(kind, BB)[2 : _LEAST_LMAX + 1] for kind in ("lensed", "tensor")])
        relative = templates / spectra[BB, 2 : _LEAST_LMAX + 1, None].clip(1e-30)
        _, r = np.linalg.lstsq(relative, np.ones(len(templates)))[0]
        raise CmilcError(
            f"its BB has a reionisation bump, so it also holds tensors, of r near {r:.1g}, which would be taken off "
            f"the fitted r. Compute it with r = 0, or give {_SOURCES['lensed']}."
        )


def _check_shapes(spectra: Array, kind: str) -> None:
    for pair in (TT, EE, BB):
        # Lensing's BB has a level of its own, as after delensing.
        level = _level(spectra, kind, BB if kind == "tensor" or pair == BB else TT)
        shape = _ratio(spectra, kind, pair) / level
        if len(off := np.flatnonzero((shape > _SHAPE_FACTOR) | (shape < 1 / _SHAPE_FACTOR))):
            raise CmilcError(
                f"its {PAIRS[pair]} at l = {_FIRST + off[0]} is {shape[off[0]]:.2g} times what its level suggests, "
                f"as neither C_l nor l(l+1) C_l / 2π of the CMB would be. Give {_SOURCES[kind]}, unchanged."
            )


def _physical(spectra: Array, lmax: int, ringing: float) -> Array:
    """Return spectra from which a sky can be drawn: no negative power, and TE² ≤ TT · EE."""
    valid = np.maximum(spectra, 0)
    limit = np.sqrt(valid[TT] * valid[EE])
    valid[TE] = np.clip(spectra[TE], -limit, limit)
    factor = _d_over_c(spectra)
    wrong = np.abs(valid - spectra) * factor > ringing * np.abs(spectra * factor).max(axis=1, keepdims=True)
    # Only the tail of a tensor spectrum may vanish.
    must_be_positive = np.s_[:TE, 2 : _LAST + 1 if ringing else None]
    wrong[must_be_positive] |= valid[must_be_positive] == 0
    if len(faults := np.argwhere(wrong[:, : lmax + 1])):
        pair, ell = faults[0]
        fault = "above sqrt(TT · EE)" if pair == TE else "not above zero"
        raise CmilcError(f"its {PAIRS[pair]} at l = {ell} is {fault}. Compute the spectra again, well past lmax.")
    return valid
