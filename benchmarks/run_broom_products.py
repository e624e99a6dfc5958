"""BROOM's side of peers.py, which runs this with a Python that has cmbroom.

BROOM gets its fastest sound settings: a smaller nside per scale, and no files. It is timed from arrays to arrays.
"""

import argparse
import json
import time
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import broom
import numpy as np

T_CMB_UK = 2.7255e6


def separate(sky: Any, job: dict[str, Any]) -> tuple[Any, float]:
    """Return what BROOM makes of a sky, and its CPU time."""
    run, temperature = job["run"], job["config"]["field_out"] == "T"
    stokes = 0 if temperature else slice(1, 3)
    parts = {"total": "total_y" if temperature else "total", "fgds": "foregrounds", "noise": "noise"}
    if run["method"] in ("gilc", "fgd_diagnostic"):  # It takes the CMB's covariance from a map.
        parts["cmb"] = "cmb"
    data = SimpleNamespace(**{theirs: sky[ours][:, stokes].copy() for theirs, ours in parts.items()})
    config = job["config"] | {
        "data_type": "maps",
        "field_in": "T" if temperature else "QU",
        "save_compsep_products": False,
        "return_compsep_products": True,
        "compsep": [run | {"adapt_nside": True, "save_needlets": False, "save_weights": False}],
    }
    start = time.process_time()
    found = broom.component_separation(broom.Configs(config=config), data, iter=job["iterations"])
    return found, time.process_time() - start


def product(sky: Any, job: dict[str, Any]) -> dict[str, Any]:
    """Return the `maps`, as (total, foregrounds and noise; output; pixel), the `seconds`, and GNILC's `modes`."""
    found, seconds = separate(sky, job)
    maps = np.array([np.atleast_2d(one[0]) for one in (found.total, found.fgds, found.noise)])
    if job["config"]["field_out"] == "EB":
        maps = maps[:, 1:]
    result = {"maps": maps / T_CMB_UK if job["config"]["field_out"] == "T" else maps, "seconds": seconds}
    if job["run"]["method"] == "gilc" and "depro_cmb" not in job["run"]:
        result["modes"] = separate(sky, job | {"run": job["run"] | {"method": "fgd_diagnostic"}})[0].m[0]
    return result


def main() -> None:
    """Run each job of a JSON list, from the file of its `sky` to that of its `output`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", type=Path)
    for job in json.loads(parser.parse_args().jobs.read_text()):
        np.savez(job["output"], **product(np.load(job["sky"]), job))


if __name__ == "__main__":
    main()
