"""The copy of a run's plan that its jobs read, so that editing the config cannot disturb a run in the queue."""

import pickle
from pathlib import Path
from typing import Any

from cmilc_hpc.io.atomic import atomic


def freeze(value: Any, path: Path) -> None:
    """Store a value for the jobs of this run. It is not a format that outlives the run."""
    with atomic(path) as partial:
        partial.write_bytes(pickle.dumps(value))


def thaw(path: Path) -> Any:
    """Return what `freeze` stored."""
    return pickle.loads(path.read_bytes())
