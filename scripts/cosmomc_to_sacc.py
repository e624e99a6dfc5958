"""Write the BB spectra of a CosmoMC .dataset, as BICEP/Keck publish them, as SACC files in BBPower's layout.

Usage: python scripts/cosmomc_to_sacc.py data/BKPlanck/BKPlanck_detset_comb_dust.dataset data/bkplanck

That writes data/bkplanck.fits, data/bkplanck_noise.fits and data/bkplanck_fiducial.fits.
"""

import argparse
import sys
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.cells import parse_number
from cmilc_hpc.io.channel_sacc import write_channel_sacc
from cmilc_hpc.io.text import located, read_text, read_text_loosely

Pair = tuple[str, str]
LARGEST_BYTES = 2**30  # The covariance of 24 maps in 9 bins has 7 million numbers.


class DatasetFile:
    """A .dataset of binned spectra: lines of `key = value`, which name tables beside it."""

    def __init__(self, path: Path) -> None:
        lines = (line.partition("#")[0].partition("=") for line in read_text(path).splitlines())
        self.path, self.keys = path, dict[str, str]()
        for key, value in ((key.strip(), value.strip()) for key, equals, value in lines if equals):
            if self.keys.setdefault(key, value) != value:
                raise CmilcError(f"{path}: `{key}` is given twice. Remove one of the lines.")
        if not (self["nbins"].isdecimal() and int(self["nbins"])):
            raise CmilcError(f"{path}: nbins is '{self['nbins']}'. Give the number of bins.")
        self.bins = int(self["nbins"])

    def __getitem__(self, key: str) -> str:
        if key not in self.keys:
            raise CmilcError(f"{self.path}: it has no `{key}`. Name a .dataset of binned spectra that has that line.")
        return self.keys[key]

    def includes_noise(self, kind: str) -> bool:
        """Say whether the spectra of `cl_hat` or `cl_fiducial` hold the noise."""
        value = self.keys.get(f"{kind}_includes_noise", "F")
        if value.upper() not in ("T", "F", "TRUE", "FALSE"):
            raise CmilcError(f"{self.path}: {kind}_includes_noise is '{value}'. Give T or F.")
        return value.upper().startswith("T")

    def table(self, name: str, columns: int) -> Array:
        """Return the numbers of a file beside the dataset's."""
        path = self.path.parent / name
        try:
            values = np.loadtxt(read_text_loosely(path, LARGEST_BYTES).splitlines(), ndmin=2)
        except ValueError as error:
            raise CmilcError(f"{path}: it is no table of numbers ({error!s:.80}). Download it again.") from None
        if values.shape[1] != columns:
            raise CmilcError(f"{path}: it has {values.shape[1]} columns, but {self.path} names {columns}.")
        return values

    def places(self, order: str, pairs: list[Pair]) -> tuple[Array, int]:
        """Return where each pair's spectrum stands among those that the key `order` lists, and how many those are."""
        names = self[order].split()
        places = {name: place for place, name in enumerate(names)}
        found = [places.get(f"{one}x{other}", places.get(f"{other}x{one}")) for one, other in pairs]
        if None in found:
            lacking = "x".join(pairs[found.index(None)])
            raise CmilcError(f"{self.path}: `{order}` lacks {lacking}. Add it, as every pair of B maps is needed.")
        return np.array(found), len(names)

    def spectra(self, kind: str, pairs: list[Pair]) -> Array:
        """Return the D_l, (pair, bin), of `cl_hat`, `cl_noise` or `cl_fiducial`. The first column counts the bins."""
        places, count = self.places(f"{kind}_order", pairs)
        if len(values := self.table(self[f"{kind}_file"], 1 + count)) != self.bins:
            raise CmilcError(f"{self[f'{kind}_file']}: it has {len(values)} rows, but nbins is {self.bins}.")
        return values[:, 1 + places].T

    def windows(self, pairs: list[Pair]) -> Array:
        """Return the windows, (pair, bin, l) from l = 0. The files' act on D_l, and these on C_l."""
        if self.keys.get("bin_window_out_order", self["bin_window_in_order"]) != self["bin_window_in_order"]:
            raise CmilcError(f"{self.path}: its windows mix different spectra, which BBPower's layout cannot hold.")
        places, count = self.places("bin_window_in_order", pairs)
        names = (self["bin_window_files"].replace("%u", str(number + 1)) for number in range(self.bins))
        tables = [self.table(name, 1 + count) for name in names]
        windows = np.zeros((len(pairs), self.bins, 1 + int(max(table[:, 0].max() for table in tables))))
        for number, table in enumerate(tables):
            ell = table[:, 0].astype(int)
            windows[:, number, ell] = table[:, 1 + places].T * ell * (ell + 1) / (2 * np.pi)
        return windows

    def covariance(self, pairs: list[Pair]) -> Array:
        """Return it with each pair's bins together. The file has each bin's spectra together."""
        places, count = self.places("covmat_cl", pairs)
        rows = (places[:, None] + count * np.arange(self.bins)).ravel()
        if len(values := self.table(self["covmat_fiducial"], count * self.bins)) != count * self.bins:
            raise CmilcError(f"{self['covmat_fiducial']}: it is not square. Download it again.")
        with located(f"{self.path}: covmat_scale"):
            return values[np.ix_(rows, rows)] * parse_number(self.keys.get("covmat_scale", "1"), {"."})


def convert(path: Path, stem: Path) -> list[Path]:
    """Write the three files, and return their paths. A tracer has the name of its map, without any _B."""
    dataset = DatasetFile(path)
    names, fields = dataset["map_names"].split(), dataset["map_fields"].split()
    if len(names) != len(fields):
        raise CmilcError(f"{path}: it has {len(names)} `map_names`, but {len(fields)} `map_fields`. Give one for each.")
    maps = dict(
        sorted((name.removesuffix("_B"), name) for name, field in zip(names, fields, strict=True) if field == "B")
    )
    if not maps:
        raise CmilcError(f"{path}: `map_fields` has no B. Name a dataset of B modes.")
    pairs = list(combinations_with_replacement(maps.values(), 2))
    bandpasses = {tracer: dataset.table(dataset[f"bandpass[{name}]"], 2).T for tracer, name in maps.items()}
    windows, parts = dataset.windows(pairs), {"_noise": dataset.spectra("cl_noise", pairs)}
    for suffix, kind in (("", "cl_hat"), ("_fiducial", "cl_fiducial")):
        parts[suffix] = dataset.spectra(kind, pairs) - dataset.includes_noise(kind) * parts["_noise"]
    ell, covariance = np.arange(1, windows.shape[-1]), dataset.covariance(pairs)
    on_d_ell = windows[0, :, 1:] / (ell * (ell + 1))
    paths = {suffix: stem.with_name(f"{stem.name.removesuffix('.fits')}{suffix}.fits") for suffix in sorted(parts)}
    for suffix, values in parts.items():
        write_channel_sacc(
            paths[suffix],
            bandpasses,
            fields="b",
            centres=on_d_ell @ ell / on_d_ell.sum(axis=1),
            windows=windows,
            values=values,
            covariance=None if suffix else covariance,
            provenance={"source": path.name},
        )
    return list(paths.values())


def main(arguments: list[str] | None = None) -> int:
    """Convert one dataset, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("dataset", type=Path)
    parser.add_argument("stem", type=Path, help="the path of the signal's file, without .fits")
    chosen = parser.parse_args(arguments)
    try:
        print("Wrote", ", ".join(map(str, convert(chosen.dataset, chosen.stem))))
    except CmilcError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
