"""The record of a run, in `provenance/`: its config, its command and date, the libraries' versions, and its inputs."""

import hashlib
import json
import platform
import re
import shlex
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from cmilc_hpc import __version__
from cmilc_hpc.config.plan import Plan
from cmilc_hpc.io.atomic import write_text
from cmilc_hpc.io.fingerprints import fingerprint
from cmilc_hpc.io.tables import Row, read_table, write_table
from cmilc_hpc.io.yaml_text import dump_yaml

FOLDER = "provenance"
CONFIG, RUN, INPUTS = FILES = (f"{FOLDER}/config.yaml", f"{FOLDER}/run.json", f"{FOLDER}/inputs.csv")
INPUT_COLUMNS = ("file", "bytes", "sha256", "fingerprint")
# A suite's files are read whole up to this many bytes in all, which takes about a minute. A convention.
MOST_SUITE_BYTES = 30 * 10**9
# The optional libraries that can bear on a result.
EXTRAS = ("pysm3", "mpich")
HEADER = "# The config as it ran. A default is left out if it differs between the datasets.\n"


def versions() -> dict[str, str]:
    """Return the version of this package, of Python, and of each library that the package needs."""
    installed = {"cmilc-hpc": __version__, "python": platform.python_version()}
    required: list[str] = []
    with suppress(metadata.PackageNotFoundError):
        required = [line for line in metadata.requires("cmilc-hpc") or () if "extra ==" not in line]
    for name in (*(re.split(r"[^\w.-]", line)[0] for line in required), *EXTRAS):
        with suppress(metadata.PackageNotFoundError):
            installed[name] = metadata.version(name)
    return installed


def _checksum(path: str) -> str | None:
    with suppress(OSError), Path(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
    return None


def file_rows(plan: Plan, paths: Iterable[str], *, readers: int, known: Iterable[Row] = ()) -> list[Row]:
    """Return a row for each file that is there. The `readers` find any checksum that is not recorded or `known`."""
    checksums = {(row["file"], row["fingerprint"]): row["sha256"] for row in known}
    with suppress(OSError, ValueError, KeyError):
        recorded = read_table(plan.outdir / INPUTS)
        checksums = {(row["file"], row["fingerprint"]): row["sha256"] for row in recorded} | checksums
    planned, suite_bytes = {str(Path(path).absolute()) for path in plan.invocation.files}, 0
    rows, unread = dict[str, dict[str, Any]](), []
    for path in dict.fromkeys(str(Path(path).absolute()) for path in paths):
        with suppress(OSError):
            size, mark = Path(path).stat().st_size, fingerprint(path)
            suite_bytes += 0 if path in planned else size
            rows[path] = {"file": path, "bytes": size, "sha256": checksums.get((path, mark)), "fingerprint": mark}
            if not rows[path]["sha256"] and readers and suite_bytes <= MOST_SUITE_BYTES:
                unread.append(path)
    with ThreadPoolExecutor(readers or 1) as pool:
        for path, checksum in zip(unread, pool.map(_checksum, unread), strict=True):
            rows[path]["sha256"] = checksum
    return list(rows.values())


def input_files(plan: Plan) -> list[str]:
    """Return every file that the run reads."""
    of_suites = (
        path
        for dataset in plan.datasets.values()
        for number in dataset.numbers
        for place in dataset.places
        for path in place.paths(number)
    )
    spectra = (path for dataset in plan.bandpowers.values() for path in dataset.paths)
    return [*sorted(str(Path(path).absolute()) for path in plan.invocation.files), *of_suites, *spectra]


def write_record(plan: Plan, inputs: Iterable[Row]) -> None:
    """Write the record, given the `file_rows` of the `input_files`."""
    write_table(plan.outdir / INPUTS, INPUT_COLUMNS, inputs)
    write_text(plan.outdir / CONFIG, HEADER + dump_yaml(plan.invocation.config))
    run = {
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "command": shlex.join(plan.invocation.command),
        "folder": str(Path.cwd()),
        "platform": platform.platform(),
        "versions": versions(),
    }
    write_text(plan.outdir / RUN, json.dumps(run, indent=1) + "\n")


def read_record(outdir: Path) -> dict[str, Any]:
    """Return what `write_record` wrote."""
    run = json.loads((outdir / RUN).read_text(encoding="utf-8"))
    return run | {"config": (outdir / CONFIG).read_text(encoding="utf-8"), "inputs": read_table(outdir / INPUTS)}
