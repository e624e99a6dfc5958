"""Foregrounds from PySM 3."""

import os

import numpy as np

from cmilc_hpc.common.errors import CmilcError, suggest
from cmilc_hpc.common.types import Array
from cmilc_hpc.sky.foregrounds.synthetic import Emission

# Compiling PySM's kernels takes some 15 s, far longer than numpy needs for a small map.
LARGEST_UNCOMPILED_NSIDE = 128
NOT_INSTALLED = "sky.model 'pysm' needs the pysm3 package. Install it with: pip install pysm3"


def pysm_emission(presets: tuple[str, ...], nside: int, polarised: bool) -> Emission:
    """Return the sum of PySM's presets, in Galactic coordinates. Templates that are not cached are downloaded."""
    if nside <= LARGEST_UNCOMPILED_NSIDE:
        os.environ.setdefault("NUMBA_DISABLE_JIT", "1")
    try:
        import pysm3
    except ImportError:
        raise CmilcError(NOT_INSTALLED) from None
    known = pysm3.sky.PRESET_MODELS
    for preset in presets:
        if preset not in known:
            raise CmilcError(f"sky.presets: PySM has no preset '{preset}'. {suggest(preset, known)}")
        if known[preset]["class"] in ("CMBMap", "CMBLensed", "WebSkyCMB"):
            raise CmilcError(f"sky.presets: '{preset}' is a CMB, and the workflow adds its own. Remove it.")
    try:
        sky = pysm3.Sky(nside=nside, preset_strings=list(presets))
    except OSError as error:
        raise CmilcError(
            f"PySM could not get the templates of {', '.join(presets)} ({error}). Run once on a machine that is "
            "online, such as a login node, or set PYSM_LOCAL_DATA to a folder that holds them."
        ) from None

    def emission(freq_ghz: float) -> Array:
        iqu = sky.get_emission(freq_ghz * pysm3.units.GHz).to_value(pysm3.units.uK_RJ)
        return np.array(iqu[1:] if polarised else iqu[:1], dtype=float)

    return emission
