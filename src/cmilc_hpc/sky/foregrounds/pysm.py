"""The model `pysm`: any foreground presets of PySM 3."""

import functools
import hashlib
import math
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from cmilc_hpc.common import Array, CmilcError, suggest
from cmilc_hpc.sky.foregrounds import pysm_presets
from cmilc_hpc.sky.foregrounds.base import Emission, ForegroundModel

# Compiling PySM's kernels takes some 15 s, far longer than numpy needs for a small map.
LARGEST_UNCOMPILED_NSIDE = 128
# Measured: reading a template and degrading it takes up to so many bytes for each of its values.
READING_BYTES = 25
_MAPS_PER_LAYER = 5  # I, Q, U, the index and the temperature.
_DECORRELATION_TERMS = 30  # The series is then good to 1e-10, up to 1.5 correlation lengths from the reference.


def decorrelation(freq_ghz: float, reference_ghz: float, length: float, draws: Array) -> float:
    """Return the factor on the dust at one frequency in the preset d6 (Vansyngel et al. 2017), given unit normal draws.

    It is a Gaussian process in x = ln(ν / ν_ref) / length, of covariance exp(−(x − x')² / 2), that is 1 at x = 0:

        f(x) = exp(−x² / 2) (1 + Σ_{k ≥ 1} z_k x^k / √k!)

    PySM draws it anew at each call, so that two channels of one frequency would see different dust.
    """
    x = math.log(freq_ghz / reference_ghz) / length
    terms = np.cumprod(x / np.sqrt(np.arange(1, len(draws) + 1)))
    return math.exp(-(x**2) / 2) * (1 + float(terms @ draws))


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

    keys = ("presets", "galaxy_seed")
    downloads = True

    @property
    def used_keys(self) -> tuple[str, ...]:
        return self.keys if any(map(pysm_presets.is_random, self.settings.presets)) else ("presets",)

    @property
    def template_mb(self) -> float:
        parts = [part for preset in self.settings.presets for part in pysm_presets.components(preset)]
        read = max((pysm_presets.values_read(part, self.nside) for part in parts), default=0)
        layer_maps = sum(_MAPS_PER_LAYER * part.get("num_layers", 0) for part in parts)
        return 1e-6 * (READING_BYTES * read + 8 * layer_maps * 12 * self.nside**2)

    @property
    def label(self) -> str:
        return " ".join(["pysm", *self.settings.presets])

    def check(self) -> list[str]:
        if self.nside & (self.nside - 1):
            raise CmilcError(f"sky.nside is {self.nside}, but PySM needs a power of two.")
        if self.settings.galaxy_seed and "galaxy_seed" not in self.used_keys and pysm_presets.table():
            seeded = ", ".join(filter(pysm_presets.is_random, pysm_presets.table()))
            raise CmilcError(f"sky.galaxy_seed changes only PySM's presets {seeded}. Remove it, or use one of them.")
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

    def _pysm(self) -> Any:
        """Check the presets, and import PySM."""
        self.check_installed()
        for preset in self.settings.presets:
            if not (parts := pysm_presets.components(preset)):
                raise CmilcError(f"sky.presets: PySM has no preset '{preset}'. {suggest(preset, pysm_presets.table())}")
            if any("CMB" in part["class"] for part in parts):
                raise CmilcError(f"sky.presets: '{preset}' is a CMB, and the workflow adds its own. Remove it.")
        # Once numba is loaded, a change of this would leave it compiling some functions and not those that they call.
        if self.nside <= LARGEST_UNCOMPILED_NSIDE and "numba" not in sys.modules:
            os.environ.setdefault("NUMBA_DISABLE_JIT", "1")
        import pysm3

        return pysm3

    def fetch(self) -> None:
        pysm3 = self._pysm()
        with _explained(self.settings.presets):
            for part in (part for preset in self.settings.presets for part in pysm_presets.components(preset)):
                if (names := pysm_presets.files(part, self.nside)) is None:
                    pysm3.Sky(nside=self.nside, component_config={"only": dict(part)})
                for name in names or ():
                    pysm3.utils.RemoteData().get(name)

    def _seeded(self, preset: str, pysm3: Any) -> tuple[dict[str, Any], Callable[[float], Array] | None]:
        """Return a preset's entry with its seeds, and any factor on its I, Q and U, (3, 1), by frequency in GHz."""
        entry = dict(pysm_presets.table()[preset])
        rng = np.random.default_rng([self.settings.galaxy_seed, zlib.crc32(preset.encode())])
        if count := pysm_presets.SEED_COUNTS.get(entry.get("class", "")):
            return entry | {"seeds": rng.integers(2**32, size=count).tolist()}, None
        if entry.get("class") != pysm_presets.DECORRELATED:
            return entry, None
        length, draws = entry.pop("correlation_length"), rng.standard_normal((2, _DECORRELATION_TERMS))
        references_ghz = [pysm3.units.Quantity(entry[key]).to_value("GHz") for key in ("freq_ref_I", "freq_ref_P")]

        def factors(freq_ghz: float) -> Array:  # Q and U share theirs.
            return np.array([[decorrelation(freq_ghz, references_ghz[row], length, draws[row])] for row in (0, 1, 1)])

        return entry | {"class": "ModifiedBlackBody"}, factors

    def emission(self, lmax: int, polarised: bool) -> Emission:
        pysm3, presets = self._pysm(), self.settings.presets
        skies: list[tuple[Any, Callable[[float], Any]]] = []
        with _explained(presets):
            seeded = {preset: self._seeded(preset, pysm3) for preset in presets}
            if plain := {preset: entry for preset, (entry, factors) in seeded.items() if not factors}:
                skies.append((pysm3.Sky(nside=self.nside, component_config=plain), lambda _: 1))
            for preset, (entry, factors) in seeded.items():
                if factors:
                    skies.append((pysm3.Sky(nside=self.nside, component_config={preset: entry}), factors))

        def emission(freq_ghz: float) -> Array:
            freq, uk_rj = freq_ghz * pysm3.units.GHz, pysm3.units.uK_RJ
            with _explained(presets):  # Some presets read their templates only now.
                parts = (sky.get_emission(freq).to_value(uk_rj).reshape(3, -1) * by(freq_ghz) for sky, by in skies)
                iqu = functools.reduce(np.add, parts)
                return np.asarray_chkfinite(iqu[1:] if polarised else iqu[:1], dtype=float)

        return emission
