"""Set a tuned method and `auto` against the 13 fixed methods, on three skies and on seeds that no search saw.

Usage: python scripts/compare_methods.py TUNED.yaml

The docs' figures are for methods that were tuned on PySM's d1s1 at nside 128: LiteBIRD at `a_lens` 1, and PICO at 0.
"""

import subprocess
import sys
from pathlib import Path
from statistics import fmean

import yaml

from cmilc_hpc.config.methods import built_in
from cmilc_hpc.results.summary import grouped, read_summary

MODELS = ("pysm", "synthetic", "line_of_sight")
SKY = {"nside": 128, "seed": 3001, "splits": True}
REALISATIONS = 10


def main(tuned: str) -> None:
    """Run the comparison beside the tuned config's outdir, and print a Markdown table."""
    config = yaml.safe_load(Path(tuned).read_text())
    instrument = next(iter(config["datasets"].values()))["instrument"]
    outdir = Path(f"{config['outdir']}_compared")
    config |= {"outdir": str(outdir), "methods": [*built_in(), "auto", *config["methods"]]}
    config |= {"a_lens": [1.0, 0.0], "outputs": {"ensemble_maps": 0}}
    config["datasets"] = {
        model: {"instrument": instrument, "sky": {**SKY, "model": model}, "realisations": REALISATIONS}
        for model in MODELS
    }
    outdir.mkdir(exist_ok=True)
    (outdir / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    command = [sys.executable, "-m", "cmilc_hpc", "run", str(outdir / "config.yaml"), "summary"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

    cases = grouped(read_summary(outdir / "summary.csv"), "dataset", "a_lens", "likelihood", "method")

    def mean(column: str, *case: str | float) -> float:
        return fmean(row[column] for row in cases[case])

    print("| Instrument | Sky | a_lens | Best fixed | Its delta_r | `tuned` | `auto` | `data` sigma_r: `tuned` |")
    print("|---" * 8 + "|")
    for model in MODELS:
        for a_lens in config["a_lens"]:
            delta_r = {
                name: mean("delta_r", model, a_lens, "residual", name) for name in (*built_in(), "tuned", "auto")
            }
            best = min(built_in(), key=delta_r.__getitem__)
            changes = [delta_r[name] / delta_r[best] - 1 for name in ("tuned", "auto")]
            changes.append(
                mean("sigma_r", model, a_lens, "data", "tuned") / mean("sigma_r", model, a_lens, "data", best) - 1
            )
            cells = [
                instrument,
                model,
                f"{a_lens:g}",
                best,
                f"{delta_r[best]:.2e}",
                *(f"{one:+.0%}" for one in changes),
            ]
            print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main(sys.argv[1])
