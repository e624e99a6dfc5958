"""The channels' cross-spectra as SACC files, in the layout that the Simons Observatory's BBPower reads.

Each channel is a NuMap tracer. The spectra have no beam, and their windows act on C_l.
"""

import json
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.atomic import atomic
from cmilc_hpc.sky.bands import Band, tabulated_band

# A top hat is written as so many rows, with which a sum over them is good to about 1e-6.
TOP_HAT_ROWS = 400
# A convention: two spectra have the same bins if their multipoles agree this well.
SAME_ELL = 0.02


@lru_cache(maxsize=256)
def _band(freq_ghz: tuple[float, ...], response: tuple[float, ...]) -> Band:
    return tabulated_band(np.array(freq_ghz), np.array(response))


@dataclass(frozen=True)
class Selection:
    """Some spectra of a file. All are brought to D_l, so that a flat D_l of 1 has bandpowers of 1.

    Attributes:
        centres: (bin), the multipoles.
        rows: (bin, pair), the places in the file's data.
        scale: (bin, pair), what the file's values are multiplied by.
        values: (bin, pair).
        windows: (bin, pair, l) from l = 0, if they were asked for.
    """

    centres: Array
    rows: Array
    scale: Array
    values: Array
    windows: Array


class SaccFile:
    """The BB spectra of one file. Each error names the file, and what it lacks."""

    def __init__(self, path: str) -> None:
        import sacc  # It takes a second to import.

        self.path = path
        if not Path(path).is_file():
            raise CmilcError(f"{path}: no such file. Correct the path, or add the file.")
        try:
            with warnings.catch_warnings(action="ignore"):
                self._file = sacc.Sacc.load_fits(path)
        except Exception as error:  # The library raises whatever its first failing step does.
            raise self._fault(f"it cannot be read as SACC ({error!s:.100})", "Write it with sacc's save_fits") from None
        self._rows: dict[frozenset[str], dict[float, int]] = defaultdict(dict)
        for row, point in enumerate(self._file.data):
            if point.data_type == "cl_bb" and "ell" in point.tags:
                self._rows[frozenset(point.tracers)].setdefault(float(point.tags["ell"]), row)
        if not self._rows:
            raise self._fault("it has no spectra of the type cl_bb", "Add those of every pair of channels")

    def _fault(self, finding: str, cure: str) -> CmilcError:
        return CmilcError(f"{self.path}: {finding}. {cure}.")

    @property
    def names(self) -> list[str]:
        """Return the tracers that are in some BB spectrum."""
        return [name for name in self._file.tracers if any(name in pair for pair in self._rows)]

    def band(self, name: str) -> Band:
        """Return a tracer's bandpass, which is its response to spectral radiance."""
        tracer = self._file.tracers.get(name)
        if not hasattr(tracer, "bandpass"):
            raise self._fault(f"the tracer {name} has no bandpass", "Make it a NuMap tracer, or add it to `leave_out`")
        for found, unit in ((tracer.nu_unit, "GHz"), (tracer.map_unit, "uK_CMB")):
            if str(found).lower() not in (unit.lower(), "none"):
                raise self._fault(f"the tracer {name} has the unit {found}", f"Convert the file to {unit}")
        freq_ghz, response = (np.array(values, float, ndmin=1) for values in (tracer.nu, tracer.bandpass))
        is_finite = np.isfinite([*freq_ghz, *response]).all()
        if not (is_finite and response[freq_ghz > 0].sum() > 0 and 1 <= freq_ghz[response.argmax()] <= 1e4):
            raise self._fault(f"the bandpass of {name} is empty, not finite or not in GHz", "Correct it")
        return _band(tuple(freq_ghz), tuple(response))

    def _bins(self, pair: tuple[str, str], centres: Array) -> list[int]:
        """Return the rows of a pair's spectrum at some multipoles."""
        if not (rows := self._rows.get(frozenset(pair))):
            raise self._fault(f"it has no cl_bb of {' x '.join(pair)}", "Add it, or name a channel in `leave_out`")
        ell = np.array(list(rows))
        nearest = ell[np.abs(ell - centres[:, None]).argmin(axis=1)]
        if len(lacking := centres[np.abs(nearest / centres - 1) > SAME_ELL]) or len(set(nearest)) < len(centres):
            where = f"l = {lacking[0]:g}" if len(lacking) else "some multipoles"
            raise self._fault(f"the cl_bb of {' x '.join(pair)} has no bin at {where}", "Give all the same bins")
        return [rows[centre] for centre in nearest]

    def centres(self, name: str) -> Array:
        """Return the multipoles of a channel's own spectrum."""
        self._bins((name, name), np.zeros(0))
        return np.sort(list(self._rows[frozenset([name])]))

    def select(self, pairs: Sequence[tuple[str, str]], centres: Array, scale: Array | None = None) -> Selection:
        """Return some pairs' spectra in some bins. With the `scale` of another file, this one needs no windows."""
        rows = np.array([self._bins(pair, centres) for pair in pairs]).T
        values, windows = self._file.mean[rows], np.zeros(0)
        if not np.isfinite(values).all():
            pair = pairs[np.argwhere(~np.isfinite(values))[0, 1]]
            raise self._fault(f"the cl_bb of {' x '.join(pair)} is not finite", "Correct it, or leave a channel out")
        if scale is None:
            windows = self._windows(rows)
            ell = np.arange(2, windows.shape[-1])
            flat = windows[..., 2:] @ (2 * np.pi / (ell * (ell + 1)))
            if not np.all(flat > 0):
                raise self._fault("a bandpower window is empty or not finite", "Correct it")
            scale = 1 / flat
            windows *= scale[..., None]
        return Selection(centres, rows, scale, values * scale, windows)

    def _windows(self, rows: Array) -> Array:
        tags = [self._file.data[row].tags for row in rows.ravel()]
        if not all(hasattr(tag.get("window"), "weight") and "window_ind" in tag for tag in tags):
            raise self._fault("its spectra have no bandpower windows", "Add a BandpowerWindow to each")
        distinct = {id(tag["window"]): tag["window"] for tag in tags}
        multipoles = {key: np.round(window.values).astype(int) for key, window in distinct.items()}
        if any(ell[0] < 0 or np.any(np.diff(ell) != 1) for ell in multipoles.values()):
            raise self._fault("a bandpower window skips some multipoles", "Give it at every l")
        windows = np.zeros((len(tags), 1 + max(ell[-1] for ell in multipoles.values())))
        for window, tag in zip(windows, tags, strict=True):
            window[multipoles[id(tag["window"])]] = tag["window"].weight[:, int(tag["window_ind"])]
        return windows.reshape(*rows.shape, -1)

    def covariance(self, selection: Selection) -> Array:
        """Return that of some spectra, (bin, pair, bin, pair)."""
        if self._file.covariance is None:
            raise self._fault("it has no covariance", "Add it, or name a file that has it as `bandpowers.covariance`")
        rows, scale = selection.rows.ravel(), selection.scale.ravel()
        covariance = self._file.covariance.dense[np.ix_(rows, rows)] * np.outer(scale, scale)
        if not (np.isfinite(covariance).all() and np.all(covariance.diagonal() > 0)):
            raise self._fault("its covariance is not finite, or has a variance that is not positive", "Correct it")
        return covariance.reshape(2 * selection.rows.shape)


def band_table(band: Band) -> Array:
    """Return (GHz, response to radiance) with zeros at the ends, so that a plain sum over the rows integrates it."""
    freq_ghz, response = np.array(band.shape or (band.freq_ghz, band.weight))
    if len(freq_ghz) > 2:
        return np.array([freq_ghz, response])
    step = np.ptp(freq_ghz) / TOP_HAT_ROWS or 1e-3 * freq_ghz[0]
    rows = np.arange(-0.5, TOP_HAT_ROWS + 1) if len(freq_ghz) == 2 else np.arange(-1, 2)
    fine_ghz = freq_ghz[0] + step * rows
    return np.array([fine_ghz, np.interp(fine_ghz, freq_ghz, response, left=0, right=0)])


def write_channel_sacc(
    path: Path,
    bandpasses: Mapping[str, Array],
    *,
    fields: str,
    centres: Array,
    windows: Array,
    values: Array,
    covariance: Array | None = None,
    provenance: Mapping[str, Any],
) -> None:
    """Write D_l in uK_CMB². BBPower looks for each pair in the order of the sorted names, so `bandpasses` has that.

    The maps are each channel's `fields`, such as "eb", in turn. Their pairs are those of `np.triu_indices`.
    Shapes: a bandpass (2, row), windows (pair or 1, bin, l) from l = 0, values (pair, bin), covariance (pair · bin)².
    """
    import sacc

    assert list(bandpasses) == sorted(bandpasses)
    data, ell = sacc.Sacc(), np.arange(windows.shape[-1])
    units = {"quantity": "cmb_polarization", "spin": 2, "nu_unit": "GHz", "map_unit": "uK_CMB"}
    for name, (freq_ghz, response) in bandpasses.items():
        data.add_tracer("NuMap", name, nu=freq_ghz, bandpass=response, ell=ell, beam=np.ones(len(ell)), **units)
    saved = [sacc.BandpowerWindow(ell, window.T) for window in windows]
    pairs = combinations_with_replacement([(name, field) for name in bandpasses for field in fields], 2)
    for index, ((first, first_field), (second, second_field)) in enumerate(pairs):
        window = saved[index % len(saved)]
        data.add_ell_cl(f"cl_{first_field}{second_field}", first, second, centres, values[index], window=window)
    if covariance is not None:
        data.add_covariance(covariance)
    data.metadata["provenance"] = json.dumps(provenance)
    with atomic(path) as partial:
        data.save_fits(str(partial), overwrite=True)
