"""The model `pysm`: any foreground presets of PySM 3."""

import hashlib
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from cmilc_hpc.common import Array, CmilcError, suggest
from cmilc_hpc.sky.foregrounds.base import Emission, ForegroundModel

# Compiling PySM's kernels takes some 15 s, far longer than numpy needs for a small map.
LARGEST_UNCOMPILED_NSIDE = 128


@contextmanager
def _explained(presets: Sequence[str]) -> Iterator[None]:
    """Turn whatever PySM raises into an error that names the presets and a cure."""
    names = ", ".join(presets)
    try:
        yield
    except OSError as error:
        raise CmilcError(
            f"PySM could not get the templates of {names} ({error}). Run once on a machine that is online, such as a "
            "login node, or set PYSM_LOCAL_DATA to a folder that holds them."
        ) from None
    except ImportError as error:
        raise CmilcError(f"sky.presets: PySM lacks a package for {names} ({error}). Install it with pip.") from None
    except Exception as error:
        raise CmilcError(
            f"sky.presets: PySM could not make a sky of {names} ({error!r}). Check their templates, and that they "
            "reach sky.nside and every channel's frequency."
        ) from error


class Pysm(ForegroundModel):
    """The sum of PySM's presets. Templates that are not cached are downloaded."""

    keys = ("presets",)
    downloads = True

    @property
    def label(self) -> str:
        return " ".join(["pysm", *self.settings.presets])

    def check(self) -> list[str]:
        if self.nside & (self.nside - 1):
            raise CmilcError(f"sky.nside is {self.nside}, but PySM needs a power of two.")
        return [
            f"sky.presets: '{preset}' has only spectral lines, which the few frequencies that sample a band miss. To "
            "include them, integrate the sky yourself and use the model 'maps'."
            for preset in self.settings.presets
            if re.fullmatch(r"co\d", preset)
        ]

    def check_installed(self) -> None:
        if not find_spec("pysm3"):
            raise CmilcError("sky.model 'pysm' needs the pysm3 package. Install it with: pip install pysm3")

    def origin(self) -> str:
        """Return PySM's version, and the state of any local templates."""
        release = next((package.version for package in distributions(name="pysm3")), "absent")
        if not (folder := os.environ.get("PYSM_LOCAL_DATA")):
            return f"pysm3 {release}"
        paths = sorted(path for path in Path(folder).glob("*/*") if path.is_file())
        state = repr([(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths])
        return f"pysm3 {release}, {folder} ({hashlib.sha256(state.encode()).hexdigest()[:12]})"

    def emission(self, lmax: int, polarised: bool) -> Emission:
        self.check_installed()
        # Once numba is loaded, a change of this would leave it compiling some functions and not those that they call.
        if self.nside <= LARGEST_UNCOMPILED_NSIDE and "numba" not in sys.modules:
            os.environ.setdefault("NUMBA_DISABLE_JIT", "1")
        import pysm3

        known = pysm3.sky.PRESET_MODELS
        presets = self.settings.presets
        for preset in presets:
            if preset not in known:
                raise CmilcError(f"sky.presets: PySM has no preset '{preset}'. {suggest(preset, known)}")
            # A preset is one component, or a table of them.
            components = [known[preset]] if "class" in known[preset] else known[preset].values()
            if any("CMB" in component["class"] for component in components):
                raise CmilcError(f"sky.presets: '{preset}' is a CMB, and the workflow adds its own. Remove it.")
        with _explained(presets):
            sky = pysm3.Sky(nside=self.nside, preset_strings=list(presets))

        def emission(freq_ghz: float) -> Array:
            with _explained(presets):  # Some presets read their templates only now.
                iqu = sky.get_emission(freq_ghz * pysm3.units.GHz).to_value(pysm3.units.uK_RJ).reshape(3, -1)
                return np.asarray_chkfinite(iqu[1:] if polarised else iqu[:1], dtype=float)

        return emission
