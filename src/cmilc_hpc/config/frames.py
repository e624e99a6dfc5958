"""From the config's `needlets` to a frame. Defaults shrink to suit the band limit, and what the user set never does."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.schema import NeedletsConfig
from cmilc_hpc.sphere import windows
from cmilc_hpc.sphere.needlets import Needlets

NARROWEST_SCALE = 16
# Those of Planck's y map (Planck 2015 XXII).
GAUSSIAN_FWHM_ARCMIN = (600, 300, 120, 60, 30, 15, 10, 7.5, 5)
# A Gaussian beam passes half the power at this l, over its FWHM in arcmin.
HALF_POWER_ELL = 6740
HARMONIC_WIDTH, HARMONIC_GROWTH = 25, 0.1


def _rising(key: str, values: Sequence[float], most: float, limit: str) -> None:
    if sorted(set(values)) != list(values) or values[-1] > most:
        raise CmilcError(f"needlets.{key} is {list(values)}. The {key} must rise, and end at or below {limit}.")


def _cosine(given: NeedletsConfig, lmin: int, lmax: int) -> Needlets:
    peaks = given.peaks
    if "peaks" not in given.model_fields_set:
        peaks = [peak for peak in peaks if peak < lmax]
        while lmin and len(peaks) > 1 and peaks[1] < lmin + NARROWEST_SCALE:
            peaks = peaks[1:]
    _rising("peaks", peaks, lmax, f"lmax = {lmax}")
    if len(peaks) > 1 and peaks[1] < 3:
        raise CmilcError(f"needlets.peaks is {peaks}, so the first scale holds no l ≥ 2. Raise the second peak.")
    return Needlets(tuple(peaks), lmax, lmin)


def _fits(ell: float, lmin: int, lmax: int) -> bool:
    """Say whether a default frame may part two scales at this l."""
    return lmin + NARROWEST_SCALE * bool(lmin) < ell < lmax - NARROWEST_SCALE / 2


def _gaussian(given: NeedletsConfig, lmin: int, lmax: int) -> Needlets:
    widths = given.fwhm_arcmin or [one for one in GAUSSIAN_FWHM_ARCMIN if _fits(HALF_POWER_ELL / one, lmin, lmax)]
    if sorted(set(widths), reverse=True) != widths:
        raise CmilcError(f"needlets.fwhm_arcmin is {widths}. List the beams from the widest to the narrowest.")
    return windows.tabulated(windows.gaussian(widths, lmax), lmin, shape="gaussian", fwhm_arcmin=tuple(widths))


def _mexican(given: NeedletsConfig, lmin: int, lmax: int) -> Needlets:
    borders = [ell for pair in itertools.pairwise(given.peaks) if _fits(ell := sum(pair) / 2, lmin, lmax)]
    merge = given.merge or sorted({0, *(math.ceil(math.log(ell, given.dilation)) for ell in borders)})
    if merge[0] != 0 or sorted(set(merge)) != merge:
        raise CmilcError(f"needlets.merge is {merge}. List the first needlet of each scale, rising from 0.")
    power = windows.mexican(given.dilation, merge, lmax)
    return windows.tabulated(power, lmin, shape="mexican", dilation=given.dilation, merge=tuple(merge))


def _harmonic(given: NeedletsConfig, lmin: int, lmax: int) -> Needlets:
    if (edges := given.edges) is None:
        edges = [0]
        while edges[-1] < lmax:
            edges.append(edges[-1] + max(HARMONIC_WIDTH, round(HARMONIC_GROWTH * edges[-1])))
        edges = [0, *(edge for edge in edges if _fits(edge, lmin, lmax))]
    _rising("edges", edges, lmax, f"lmax = {lmax}")
    return windows.tabulated(windows.top_hats(edges, lmax), lmin, shape="harmonic", edges=tuple(edges))


class Shape(NamedTuple):
    """How a frame is made, and the `keys` that it reads. A `plain` ILC has one covariance for the sky by default."""

    make: Callable[[NeedletsConfig, int, int], Needlets]
    keys: tuple[str, ...]
    plain: bool = False


SHAPES = {
    "cosine": Shape(_cosine, ("peaks",)),
    "gaussian": Shape(_gaussian, ("fwhm_arcmin",)),
    "mexican": Shape(_mexican, ("merge", "dilation")),
    "harmonic": Shape(_harmonic, ("edges",), plain=True),
    "pixel": Shape(lambda _, lmin, lmax: Needlets((0,), lmax, lmin), (), plain=True),
}


def choose_needlets(given: NeedletsConfig, lmin: int, lmax: int) -> Needlets:
    """Return the frame for maps that hold the multipoles from `lmin` to `lmax`."""
    if foreign := sorted(given.model_fields_set - {"shape", "ilc_bias", *SHAPES[given.shape].keys}):
        owner = next(name for name, shape in SHAPES.items() if foreign[0] in shape.keys)
        raise CmilcError(f"needlets.{foreign[0]} is for the shape {owner}, not {given.shape}. Change either.")
    return SHAPES[given.shape].make(given, lmin, lmax)


def default_ilc_bias(given: NeedletsConfig) -> float:
    """Return the ilc_bias of the methods that set none."""
    return 0.0 if SHAPES[given.shape].plain and "ilc_bias" not in given.model_fields_set else given.ilc_bias
