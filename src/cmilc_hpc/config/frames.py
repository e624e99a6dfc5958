"""From the config's `needlets` to a frame. Defaults shrink to suit the band limit, and what the user set never does."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.schema import NeedletsConfig
from cmilc_hpc.sphere import windows
from cmilc_hpc.sphere.needlets import Needlets

NARROWEST_SCALE = 16  # The least width in l of a default frame's first scale above `lmin`. A convention.
# Those of Planck's y map (Planck 2015 XXII).
GAUSSIAN_FWHM_ARCMIN = (600, 300, 120, 60, 30, 15, 10, 7.5, 5)
# A Gaussian beam passes half the power at this l, over its FWHM in arcmin.
HALF_POWER_ELL = 6740
HARMONIC_WIDTH, HARMONIC_GROWTH = 25, 0.1  # A default bin is this wide, or this share of its l. A convention.


def _check_rising(key: str, ells: Sequence[float], lmax: int) -> None:
    if sorted(set(ells)) != list(ells) or ells[-1] > lmax:
        raise CmilcError(f"needlets.{key} is {list(ells)}. The {key} must rise, and end at or below lmax = {lmax}.")


def _cosine(config: NeedletsConfig, lmin: int, lmax: int) -> Needlets:
    peaks = config.peaks
    if "peaks" not in config.model_fields_set:
        peaks = [peak for peak in peaks if peak < lmax]
        while lmin and len(peaks) > 1 and peaks[1] < lmin + NARROWEST_SCALE:
            peaks = peaks[1:]
    _check_rising("peaks", peaks, lmax)
    if len(peaks) > 1 and peaks[1] < 3:
        raise CmilcError(f"needlets.peaks is {peaks}, so the first scale holds no l ≥ 2. Raise the second peak.")
    return Needlets(tuple(peaks), lmax, lmin)


def _has_room(ell: float, lmin: int, lmax: int) -> bool:
    """Say whether a default frame has room for a border between two scales at this l."""
    return (lmin + NARROWEST_SCALE if lmin else 0) < ell < lmax - NARROWEST_SCALE / 2


def _gaussian(config: NeedletsConfig, lmin: int, lmax: int) -> Needlets:
    default = [fwhm for fwhm in GAUSSIAN_FWHM_ARCMIN if _has_room(HALF_POWER_ELL / fwhm, lmin, lmax)]
    widths = config.fwhm_arcmin or default
    if sorted(set(widths), reverse=True) != widths:
        raise CmilcError(f"needlets.fwhm_arcmin is {widths}. List the beams from the widest to the narrowest.")
    return windows.tabulated(windows.gaussian(widths, lmax), lmin, shape="gaussian", fwhm_arcmin=tuple(widths))


def _mexican(config: NeedletsConfig, lmin: int, lmax: int) -> Needlets:
    borders = [ell for pair in itertools.pairwise(config.peaks) if _has_room(ell := sum(pair) / 2, lmin, lmax)]
    merge = config.merge or sorted({0, *(math.ceil(math.log(ell, config.dilation)) for ell in borders)})
    if merge[0] != 0 or sorted(set(merge)) != merge:
        raise CmilcError(f"needlets.merge is {merge}. List the first needlet of each scale, rising from 0.")
    power = windows.mexican(config.dilation, merge, lmax)
    return windows.tabulated(power, lmin, shape="mexican", dilation=config.dilation, merge=tuple(merge))


def _harmonic(config: NeedletsConfig, lmin: int, lmax: int) -> Needlets:
    if (edges := config.edges) is None:
        edges = [0]
        while edges[-1] < lmax:
            edges.append(edges[-1] + max(HARMONIC_WIDTH, round(HARMONIC_GROWTH * edges[-1])))
        edges = [0, *(edge for edge in edges if _has_room(edge, lmin, lmax))]
    _check_rising("edges", edges, lmax)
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


def choose_needlets(config: NeedletsConfig, lmin: int, lmax: int) -> Needlets:
    """Return the frame for maps that hold the multipoles from `lmin` to `lmax`."""
    if misplaced := sorted(config.model_fields_set - {"shape", "ilc_bias", *SHAPES[config.shape].keys}):
        owner = next(name for name, shape in SHAPES.items() if misplaced[0] in shape.keys)
        raise CmilcError(f"needlets.{misplaced[0]} is for the shape {owner}, not {config.shape}. Change either.")
    return SHAPES[config.shape].make(config, lmin, lmax)


def default_ilc_bias(config: NeedletsConfig) -> float:
    """Return the ilc_bias of the methods that set none."""
    return 0.0 if SHAPES[config.shape].plain and "ilc_bias" not in config.model_fields_set else config.ilc_bias
