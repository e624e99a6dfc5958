"""Measure how far each trouble of real maps moves r, against the same sky without it.

    python validation/validate_troubles.py TOOLS sources masked_sources:10 scan_filter/matrix --seeds 20

TOOLS is the folder with make_trouble.py. A trouble is one of its kinds, with any size after a colon, and the name of
any further config after a slash. The maps stay in memory.

A shift is the mean over the seeds, in the clean sky's sigma_r. `sources` has 2,000 radio sources, `masked_sources` has
100 with holes in the mask, and those of `compact_sources` are one pixel wide. A little of the Galaxy passes for faint
sources, which lowers r. The leak that moves r by one sigma is `temperature_leak:0.021`.
"""

import argparse
import sys
import tempfile
import warnings
from collections import Counter, defaultdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from cmilc_hpc import Separation, separate
from cmilc_hpc.sphere.apodisation import taper

SHOWN = [("NILC", "marginal"), ("NILC", "data"), ("cMILC03", "data"), ("robust", "robust")]


def draw(trouble: str, seed: int, folder: Path) -> dict[str, dict[str, Any]]:
    """Return the arguments of `separate` for each config that make_trouble.py would write."""
    import make_trouble

    kind, _, size = trouble.partition("/")[0].partition(":")
    configs: dict[str, dict[str, Any]] = {}

    class InMemory(make_trouble.Sky):
        def save(self, name: str, values: np.ndarray) -> np.ndarray:
            return values

        def write(self, name: str, halves: Any, total: Any = None, columns: Any = None, **regions: Any) -> None:
            rows = [["freq_ghz", "fwhm_arcmin", *(columns or {})]]
            rows += [[freq, beam, *(columns or {}).values()] for freq, beam, _ in self.channels]
            (table := folder / f"{name}.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
            if isinstance(regions.get("mask"), list):
                galaxy, holes = regions["mask"]
                regions["mask"] = galaxy * taper(holes["file"] > 0, holes["apodise_deg"])
            spectra = {"lmin": 30 if self.ground else 2, "lmax": 110}
            configs[name] = {"maps": total, "instrument": table, "splits": list(halves), "spectra": spectra, **regions}

    make_trouble.KINDS[kind](InMemory(folder, seed, kind == "scan_filter"), **({"size": float(size)} if size else {}))
    return configs


def measure(arguments: dict[str, Any]) -> tuple[Separation, np.ndarray]:
    """Return the result, and r and sigma_r of the SHOWN fits."""
    with warnings.catch_warnings(action="ignore"):
        result = separate(
            **arguments, methods=["NILC", "cMILC03", "robust"], a_lens=1, lmax=128, peaks=[0, 25, 50, 100]
        )
        fits = {(row["method"], row["likelihood"]): (row["r"], row["sigma_r"]) for row in result.summary}
    return result, np.array([fits[shown] for shown in SHOWN]).T


def main() -> None:
    """Print, for each fit, the mean shift in the clean sky's sigma_r, the scatter of the pulls, and sigma_r's rise."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tools", type=Path)
    parser.add_argument("troubles", nargs="+")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=101, help="the first seed")
    options = parser.parse_args()
    sys.path.insert(0, str(options.tools))
    import make_trouble

    make_trouble.foreground_model = cache(make_trouble.foreground_model)
    clean: dict[object, np.ndarray] = {}
    for trouble in options.troubles:
        fits, notes = defaultdict(list), Counter[str]()
        for seed in range(options.first, options.first + options.seeds):
            with tempfile.TemporaryDirectory() as folder:
                configs = draw(trouble, seed, Path(folder))
                if (sky := (seed, np.sum(configs["clean"].get("mask", 0)))) not in clean:
                    clean[sky] = measure(configs["clean"])[1]
                result, case = measure(configs[trouble.partition("/")[2] or "case"])
            fits["clean"].append(clean[sky])
            fits["case"].append(case)
            notes[f"{result.result['verdict'][0]} {result.result['note'][0]}"[:90]] += 1
        (r_clean, sigma_clean), (r, sigma_r) = (np.swapaxes(fits[name], 0, 1) for name in ("clean", "case"))
        shifts, pulls = (r - r_clean) / sigma_clean, (r - make_trouble.TRUE_R) / sigma_r
        print(trouble, dict(notes))
        for shown, shift, pull, rise in zip(SHOWN, shifts.T, pulls.T, (sigma_r / sigma_clean).T, strict=True):
            print(
                f"  {' '.join(shown):15} shift {shift.mean():+.2f} +- {shift.std() / len(shift) ** 0.5:.2f}, "
                f"pulls {pull.mean():+.2f} with a scatter of {pull.std(ddof=1):.2f}, sigma_r times {rise.mean():.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
