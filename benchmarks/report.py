"""The report and the demo, timed in turns with another installed version. Run nothing else meanwhile."""

import argparse
import shutil
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from measure import CORES, SCRATCH, measure

from cmilc_hpc.io.logs import read_log

DEMO = Path(__file__).resolve().parents[1] / "config/demo.yaml"
# Each has the default 13 methods.
STUDY = {
    "datasets": {
        f"{instrument}_{r}": {"instrument": instrument, "sky": {"model": "synthetic", "nside": 128, "r": r}}
        for instrument in ("litebird", "pico")
        for r in (0, 0.001)
    }
}


def command_seconds(python: str, config: dict[str, Any], outdir: Path, *targets: str) -> float:
    """Return the time of `cmilc run`."""
    path = outdir.with_suffix(".yaml")
    path.write_text(yaml.safe_dump({**config, "outdir": str(outdir)}, sort_keys=False))
    return measure([python, "-m", "cmilc_hpc", "run", path, *targets, "--cores", CORES], watch_memory=False).seconds


def report_seconds(python: str, outdir: Path) -> float:
    """Make the study's report again, and return the time of that job."""
    (outdir / "report.html").unlink(missing_ok=True)
    command_seconds(python, STUDY, outdir)
    log = read_log(outdir / "logs/report/report.log")
    assert log and log.seconds
    return log.seconds


def demo_seconds(python: str, config: Path) -> float:
    """Return the time of a whole run from nothing."""
    shutil.rmtree(SCRATCH / "demo", ignore_errors=True)
    return command_seconds(python, yaml.safe_load(config.read_text()), SCRATCH / "demo")


def compare(work: str, turns: Sequence[tuple[float, float]]) -> None:
    """Print the median times of the other version and of this one, and their ratio."""
    theirs, ours = zip(*turns, strict=True)
    for name, times in (("the other version", theirs), ("this one", ours)):
        print(f"{work}, {name}: {statistics.median(times):.1f} s ({min(times):.1f} to {max(times):.1f})")
    print(f"{work}, ratio: {statistics.median(ours) / statistics.median(theirs):.2f}", flush=True)


def main() -> None:
    """Time the report of four datasets, and then the demo."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the Python that has the other version")
    parser.add_argument("--demo", type=Path, default=DEMO, help="the other version's own config/demo.yaml")
    parser.add_argument("--turns", type=int, default=3)
    chosen = parser.parse_args()
    SCRATCH.mkdir(exist_ok=True)
    other, own, turns = (chosen.python, SCRATCH / "study_release"), (sys.executable, SCRATCH / "study"), chosen.turns
    for python, outdir in (other, own):
        command_seconds(python, STUDY, outdir, "summary")
    compare("report", [(report_seconds(*other), report_seconds(*own)) for _ in range(turns)])
    demos = (chosen.python, chosen.demo), (sys.executable, DEMO)
    compare("demo", [(demo_seconds(*demos[0]), demo_seconds(*demos[1])) for _ in range(turns)])


if __name__ == "__main__":
    main()
