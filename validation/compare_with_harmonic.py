"""Compare r from the channels' spectra, read back, with that of the harmonic ILC on the same simulated maps.

Usage: python validation/compare_with_harmonic.py OUTDIR

It simulates 10 skies with r = 0 in eight of LiteBIRD's channels at nside 64. Where a residual is left, r depends on the
weights. Under a mask the spectra leave more, as their weights see only the faint sky, where a residual costs less than
the noise of removing it.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from cmilc_hpc.results.summary import grouped, read_summary

SKIES, METHODS = 10, ["NILC", "cMILC03"]
UNIFORM = {"beta_dust": [1.5, 0], "temp_dust_k": [20, 0], "beta_sync": [-3, 0]}
# The Galaxy, and the share of the sky that is kept.
CASES = {"whole": ({}, 1.0), "uniform": (UNIFORM, 0.5), "varying": ({}, 0.5)}
# Eight channels keep each covariance to 7 MB.
LEFT_OUT = [50, 68, 89, 119, 166, 235, 337]


def run(outdir: Path, config: dict[str, Any]) -> dict[Any, Any]:
    """Return the rows of the likelihood `data`, by dataset and method."""
    outdir.mkdir(parents=True, exist_ok=True)
    (path := outdir / "config.yaml").write_text(json.dumps(config | {"outdir": str(outdir), "a_lens": 1}))
    subprocess.run([sys.executable, "-m", "cmilc_hpc", "run", path, "summary"], check=True, stdout=subprocess.DEVNULL)
    rows = (row for row in read_summary(outdir / "summary.csv") if row["likelihood"] == "data")
    return grouped(rows, "dataset", "method")


def main() -> None:
    """Print both means of r, and the scatter of their difference, in units of 1e-3."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("outdir", type=Path)
    outdir, simulated, read = parser.parse_args().outdir, {}, {}
    for name, (galaxy, fsky) in CASES.items():
        sky, folder = {"nside": 64, "splits": True, **galaxy}, f"{outdir}/maps/{name}/channel_spectra"
        simulated[name] = {"instrument": "litebird", "leave_out": LEFT_OUT, "sky": sky, "realisations": SKIES}
        simulated[name]["mask"] = {"fsky": fsky}
        files = {"signal": "cells_coadded.fits", "noise": "cells_noise.fits"}
        files = {part: f"{folder}/{{realisation:04d}}/{file}" for part, file in files.items()}
        read[name] = {"bandpowers": files, "realisations": SKIES}
    # The spectra are measured under the mask, so the maps' weights must be too.
    masked = [{"name": f"{name}_masked", "base": name, "masked_weight": 1e-4} for name in METHODS]
    needlets = {"shape": "harmonic", "edges": [0, *range(18, 128, 16)]}  # The bins of the spectra.
    settings = {"needlets": needlets, "outputs": {"channel_spectra": True, "ensemble_maps": SKIES}}
    of_maps = run(outdir / "maps", {"datasets": simulated, "methods": [*METHODS, *masked], **settings})
    of_spectra = run(outdir / "spectra", {"datasets": read, "methods": METHODS})
    for (name, method), rows in of_maps.items():
        both = rows, of_spectra[name, method.removesuffix("_masked")]
        r, sigma_r = (1e3 * np.array([[row[key] for row in rows] for rows in both]) for key in ("r", "sigma_r"))
        print(
            f"{name:8} {method:15} maps {r[0].mean():5.2f} +- {sigma_r[0].mean():.2f}, spectra {r[1].mean():5.2f} +- "
            f"{sigma_r[1].mean():.2f} (scatter {r[1].std(ddof=1):.2f}), scatter of the difference "
            f"{np.std(r[1] - r[0], ddof=1):.2f}"
        )


if __name__ == "__main__":
    main()
