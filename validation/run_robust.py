"""Run `robust` through the whole workflow on hard skies, and print its pulls beside those of NILC's `marginal`.

    python validation/run_robust.py TOOLS OUTDIR litebird d1s1 rough:7 demo --realisations 100

TOOLS is the folder with make_galaxy.py, beside the folder `data`. A sky is one of its kinds, or `demo`, with the
Galaxy's seed after a colon. The instrument so_sat observes the Simons Observatory's patch.
"""

import argparse
import subprocess
import sys
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import yaml

from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.results.summary import grouped, read_summary
from cmilc_hpc.results.verdict import read_result

DEMO = {"model": "line_of_sight", "beta_dust": [1.5, 0.07], "temp_dust_k": [20, 0], "beta_sync": [-3, 0]}


def galaxy(options: argparse.Namespace, name: str) -> dict[str, Any]:
    """Return the keys of a `sky` that give it a Galaxy, whose maps are written first."""
    kind, seed = [*name.split(":"), "1"][:2]
    if kind == "demo":
        return DEMO | {"galaxy_seed": int(seed) - 1}
    from make_galaxy import emission
    from make_maps import rj_to_cmb

    sky, folder = emission(kind, options.nside, int(seed)), options.outdir / f"{kind}_{seed}"
    folder.mkdir(parents=True, exist_ok=True)
    for channel in read_instrument(options.instrument):
        if not (path := folder / f"{channel.name}.fits").exists():
            values = sky(channel.freq_ghz) * rj_to_cmb(channel.freq_ghz)
            stokes, frame = np.array([0 * values.real, values.real, values.imag]), "G"
            if options.instrument == "so_sat":
                stokes, frame = hp.Rotator(coord="GC").rotate_map_alms(stokes, use_pixel_weights=False), "C"
            hp.write_map(path, stokes, coord=frame, column_units="uK_CMB", dtype=np.float64)
    return {"model": "maps", "foregrounds": str(folder / "{name}.fits")}


def config_of(options: argparse.Namespace) -> dict[str, Any]:
    """Return a config with a dataset for each sky and each r."""
    common: dict[str, Any] = {"instrument": options.instrument, "realisations": options.realisations}
    config: dict[str, Any] = {"methods": ["robust", "NILC"], "a_lens": [options.a_lens], "datasets": {}}
    if options.instrument == "so_sat":
        ground = options.tools.parent / "data/ground"
        common |= {"footprint": str(ground / "nhits_SAT_r7.FITS"), "mask": str(ground / "mask_apodized_r7.fits")}
        common |= {"frame": "C"}
        config |= {"spectra": {"lmin": 30, "lmax": 230}}
    for name in options.skies:
        for r in options.r:
            seed = options.seed + len(config["datasets"])
            sky = {"nside": options.nside, "splits": True, "lensing_template": options.a_lens < 1, "r": r, "seed": seed}
            config["datasets"][f"{name} {r:g}"] = common | {"sky": sky | galaxy(options, name)}
    return config | {"outdir": str(options.outdir / "results"), "outputs": {"ensemble_maps": 0}}


def print_table(outdir: Path) -> None:
    """Print a row for each dataset."""
    print("| Sky and r | Mean pull | Scatter | sigma_r | Over 2σ | Covered | Untrusted | `marginal`: pull | sigma_r |")
    summary = grouped(read_summary(outdir / "summary.csv"), "dataset", "method", "likelihood")
    for (name,), rows in grouped(read_result(outdir / "result.csv"), "dataset").items():
        true_r = float(name.split()[-1])
        (r, sigma, limit), (other_r, other_sigma, _) = (
            np.array([[row["r"], row["sigma_r"], row["upper_95"]] for row in fits], float).T
            for fits in (rows, summary[name, "NILC", "marginal"])
        )
        pulls, untrusted = (r - true_r) / sigma, [row["verdict"] == "untrusted" for row in rows]
        cells = [name, f"{pulls.mean():+.2f}", f"{pulls.std(ddof=1):.2f}", f"{1e3 * np.median(sigma):.2f}"]
        cells += [f"{np.mean(share):.0%}" for share in (pulls > 2, limit >= true_r, untrusted)]
        cells += [f"{np.mean((other_r - true_r) / other_sigma):+.2f}", f"{1e3 * np.median(other_sigma):.2f}"]
        print("|", " | ".join(cells), "|")


def main() -> None:
    """Write the config, run it, and print the table, with sigma_r in units of 1e-3."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tools", type=Path)
    parser.add_argument("outdir", type=Path)
    parser.add_argument("instrument")
    parser.add_argument("skies", nargs="+")
    parser.add_argument("--realisations", type=int, default=100)
    parser.add_argument("--r", type=float, nargs="+", default=[0.0, 0.005])
    parser.add_argument("--nside", type=int, default=64)
    parser.add_argument("--a-lens", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=100, help="of the first dataset's CMB and noise")
    options = parser.parse_args()
    sys.path.append(str(options.tools))
    options.outdir.mkdir(parents=True, exist_ok=True)
    (path := options.outdir / "config.yaml").write_text(yaml.safe_dump(config_of(options), sort_keys=False))
    subprocess.run([sys.executable, "-m", "cmilc_hpc", "run", path, "summary"], check=True, stdout=subprocess.DEVNULL)
    print_table(options.outdir / "results")


if __name__ == "__main__":
    main()
