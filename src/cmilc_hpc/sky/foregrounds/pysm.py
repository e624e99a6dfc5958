"""The model `pysm`: any foreground presets of PySM 3."""

import hashlib
import os
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from cmilc_hpc.common.errors import CmilcError, suggest
from cmilc_hpc.common.types import Array
from cmilc_hpc.sky.foregrounds.base import Emission, ForegroundModel

# Compiling PySM's kernels takes some 15 s, far longer than numpy needs for a small map.
LARGEST_UNCOMPILED_NSIDE = 128


class Pysm(ForegroundModel):
    """The sum of PySM's presets. Templates that are not cached are downloaded."""

    keys = ("presets",)
    downloads = True

    @property
    def label(self) -> str:
        return " ".join(["pysm", *self.settings.presets])

    def check(self) -> None:
        if self.nside & (self.nside - 1):
            raise CmilcError(f"sky.nside is {self.nside}, but PySM needs a power of two.")

    def check_installed(self) -> None:
        if not find_spec("pysm3"):
            raise CmilcError("sky.model 'pysm' needs the pysm3 package. Install it with: pip install pysm3")

    def origin(self) -> str:
        """Return PySM's version, and the state of any local templates."""
        release = next((one.version for one in distributions(name="pysm3")), "absent")
        if not (folder := os.environ.get("PYSM_LOCAL_DATA")):
            return f"pysm3 {release}"
        paths = sorted(path for path in Path(folder).glob("*/*") if path.is_file())
        state = repr([(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths])
        return f"pysm3 {release}, {folder} ({hashlib.sha256(state.encode()).hexdigest()[:12]})"

    def emission(self, lmax: int, polarised: bool) -> Emission:
        self.check_installed()
        if self.nside <= LARGEST_UNCOMPILED_NSIDE:
            os.environ.setdefault("NUMBA_DISABLE_JIT", "1")
        import pysm3

        known, presets = pysm3.sky.PRESET_MODELS, self.settings.presets
        for preset in presets:
            if preset not in known:
                raise CmilcError(f"sky.presets: PySM has no preset '{preset}'. {suggest(preset, known)}")
            if known[preset]["class"] in ("CMBMap", "CMBLensed", "WebSkyCMB"):
                raise CmilcError(f"sky.presets: '{preset}' is a CMB, and the workflow adds its own. Remove it.")
        try:
            sky = pysm3.Sky(nside=self.nside, preset_strings=list(presets))
        except OSError as error:
            raise CmilcError(
                f"PySM could not get the templates of {', '.join(presets)} ({error}). Run once on a machine that is "
                "online, such as a login node, or set PYSM_LOCAL_DATA to a folder that holds them."
            ) from None

        def emission(freq_ghz: float) -> Array:
            iqu = sky.get_emission(freq_ghz * pysm3.units.GHz).to_value(pysm3.units.uK_RJ)
            return np.array(iqu[1:] if polarised else iqu[:1], dtype=float)

        return emission
