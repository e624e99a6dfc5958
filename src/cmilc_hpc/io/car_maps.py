"""Maps in the CAR projection, as pixell writes them: an image whose last two axes are latitude and longitude."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.arrays import StoredArray
from cmilc_hpc.io.map_file import MAX_NSIDE
from cmilc_hpc.sphere.car import TOLERANCE, Car

NAME = "CAR"
EXAMPLE = "a CAR image, as pixell writes"
_AXES = {"C": ("RA---CAR", "DEC--CAR"), "G": ("GLON-CAR", "GLAT-CAR"), "E": ("ELON-CAR", "ELAT-CAR")}
_WCS_KEYS = [f"{key}{axis}" for key in ("CTYPE", "CUNIT", "CRPIX", "CRVAL", "CDELT", "CROTA") for axis in (1, 2)]
_WCS_KEYS += [f"{key}{row}_{column}" for key in ("CD", "PC") for row in (1, 2) for column in (1, 2)] + ["LONPOLE"]
_REPROJECT = "Reproject it to CAR, with its reference point on the equator, or to HEALPix."


def pixels_of(array: StoredArray, skipped: int) -> tuple[Car, tuple[int, ...]] | None:
    """Return the pixels of an array whose last two axes, past the `skipped` ones, are celestial, and those axes."""
    from astropy.wcs import WCS

    axes = array.text("CTYPE1"), array.text("CTYPE2")
    if len(array.shape) < skipped + 2 or not all(len(axis) == 8 and axis[4] == "-" for axis in axes):
        return None
    if axes not in _AXES.values():
        raise CmilcError(f"the image's axes are {' and '.join(axes)}, not such as RA---CAR and DEC--CAR. {_REPROJECT}")
    cards = {key: array.header[key] for key in _WCS_KEYS if key in array.header}
    if not ({"CDELT1", "CDELT2"} <= set(cards) or {"CD1_1", "CD2_2"} <= set(cards)):
        raise CmilcError("the header gives no pixel size. Add CDELT1 and CDELT2.")
    oblique = CmilcError(f"the grid is oblique, so its rows are not of one latitude. {_REPROJECT}")
    if cards.get("CRVAL2"):
        raise oblique
    with warnings.catch_warnings(action="ignore"):
        wcs = WCS(cards)
    steps = wcs.pixel_scale_matrix
    column, row = map(float, wcs.wcs.crpix)
    shape = array.shape[-2], array.shape[-1]
    if wcs.wcs.lonpole % 360 or np.abs(steps[[0, 1], [1, 0]]).max() * max(shape) > TOLERANCE * abs(steps[0, 0]):
        raise oblique
    pixels = Car(shape, (row, column), (float(steps[1, 1]), float(steps[0, 0])), float(wcs.wcs.crval[0]))
    too_wide = (shape[1] - 1 - TOLERANCE) * abs(steps[0, 0]) > 360
    if too_wide or np.abs(pixels.latitudes_deg).max() > 90 + TOLERANCE * abs(steps[1, 1]):
        raise CmilcError("the image reaches past a pole, or more than once around the sky. Cut it, or correct CDELT.")
    if pixels.nside > 2 * MAX_NSIDE:
        raise CmilcError(f"pixels of {60 * abs(steps[0, 0]):.2g} arcmin are too fine. Downgrade the map.")
    return pixels, (len(array.shape) - 2, len(array.shape) - 1)


def write(
    path: Path, values: Array, pixels: Car, names: Sequence[str], unit: str | None, cards: Mapping[str, Any]
) -> None:
    """Write a float32 image, with a plane for each of several `names`, and with 0 for NaN, as the surveys do."""
    from astropy.io import fits

    shape = (len(names), *pixels.shape) if len(names) > 1 else pixels.shape
    image = np.nan_to_num(values.astype(np.float32)).reshape(shape)
    header: dict[str, Any] = {"WCSAXES": 2}
    axes = zip(_AXES[cards["COORDSYS"]], pixels.reference[::-1], pixels.step_deg[::-1], strict=True)
    for axis, (kind, reference, step) in enumerate(axes, 1):
        header |= {f"CTYPE{axis}": kind, f"CUNIT{axis}": "deg", f"CRPIX{axis}": reference, f"CDELT{axis}": step}
    header |= {"CRVAL1": pixels.longitude_deg, "CRVAL2": 0.0, **({"BUNIT": unit} if unit else {})}
    header |= {f"PLANE{number}": name for number, name in enumerate(names, 1)}
    fits.writeto(path, image, fits.Header({**header, **cards}), overwrite=True)
