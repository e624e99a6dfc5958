"""The record of one stage: all that the workflow knows of a rule, apart from its inputs."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.stamps import Section
from cmilc_hpc.results.store import Store
from cmilc_hpc.workflow.edges import Edge, PlannedJob
from cmilc_hpc.workflow.sizing import sizes
from cmilc_hpc.workflow.sizing.sizes import Size
from cmilc_hpc.workflow.steps.context import Step

Settings = dict[str, Any]


@dataclass(frozen=True)
class Stage:
    """A rule's step, and what there is to know of its jobs. A new stage needs only the first three.

    A job's stamp covers its own `settings`, and those of every job before it in the graph.

    Attributes:
        step: Does a job's work. Its name is the rule's.
        output: The file that carries the stamp, within the outdir. Its wildcards are the rule's.
        doing: The words of the progress display.
        wanted: Whether a dataset has such jobs at all.
        settings: What the step reads of one field's plan, as JSON. `results/settings.py` says how to spell it.
            None keeps a stage out of the stamps, if it only carries out what an earlier one has decided.
        also: Stages whose work the job does or relies on without reading their files. Its stamp covers theirs.
        ignores: Picks the settings of earlier jobs that the result does not depend on.
        holds: Arrays that the output must have, though its stamp does not say so: nothing else in it depends on them.
        is_current: Whether all that a job writes is there, and has the job's stamp.
        size: The time and memory of a job.
        is_temporary: Whether `outputs.keep_needlets: false` deletes the output once its readers have run.
        group: On a cluster, one sky's jobs of the same group are one submission.
        of_bandpowers: Whether its jobs are those of the datasets of `bandpowers`, and not of maps.
        uses_mpi: Whether a job may have several ranks.
        threaded_from_seconds: A job of one rank gets several threads if it is this long.
    """

    step: Callable[[Step], None]
    output: str
    doing: str
    wanted: Callable[[Dataset], object] = lambda dataset: True
    settings: Callable[[PlannedJob], Settings] | None = lambda planned: {}
    also: Sequence[Edge] = ()
    ignores: Callable[[PlannedJob, Section], bool] = lambda planned, section: False
    holds: Callable[[PlannedJob], Sequence[str]] = lambda planned: ()
    is_current: Callable[[Store, Job], bool] = Store.has_stamp
    size: Callable[[PlannedJob], Size] = sizes.small
    is_temporary: bool = False
    group: str = ""
    of_bandpowers: bool = False
    uses_mpi: bool = False
    threaded_from_seconds: float = float("inf")

    @property
    def rule(self) -> str:
        """Return the name of the rule."""
        return self.step.__name__

    @cached_property
    def wildcards(self) -> list[str]:
        """Return the names of the wildcards."""
        return re.findall(r"{(\w+)}", self.output)

    @cached_property
    def key_name(self) -> str | None:
        """Return the wildcard whose value is a job's key, such as `channel`, if there is one."""
        return next((name for name in self.wildcards if name not in ("dataset", "realisation")), None)

    @property
    def is_shared(self) -> bool:
        """Say whether variations may share a job. They may if it writes one file, which is read as an input."""
        return self.output.endswith(".h5") and self.is_current is Store.has_stamp

    @property
    def log(self) -> str:
        """Return the pattern of the logs, within the outdir."""
        return "/".join(["logs", self.rule, *([f"{{{name}}}" for name in self.wildcards] or [self.rule])]) + ".log"


def stage(output: str, **record: Any) -> Callable[[Callable[[Step], None]], Stage]:
    """Make the `Stage` of the step that this decorates."""
    return partial(Stage, output=output, **record)
