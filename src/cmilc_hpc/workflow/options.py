"""What the user asked of Snakemake, as Snakemake's own parser reads it from the command line and the profiles.

A Snakefile is given `config` and the number of cores, and has no documented way to learn the rest. Yet a job's size
depends on where it runs. The options are only read here: Snakemake alone acts on them, and reports their faults.
"""

import io
import os
from collections.abc import Iterable, Sequence
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress
from dataclasses import MISSING
from pathlib import Path
from typing import Any

# With any of these options, Snakemake does something else than run jobs.
NO_JOBS = (
    *("dryrun", "lint", "list_rules", "list_target_rules", "print_compilation", "containerize", "generate_unit_tests"),
    *("dag", "rulegraph", "filegraph", "d3dag", "summary", "detailed_summary", "archive", "unlock"),
    *("cleanup_metadata", "cleanup_shadow", "container_cleanup_images", "delete_all_output", "delete_temp_output"),
    *("conda_cleanup_envs", "conda_create_envs_only", "list_conda_envs"),
    *("list_changes", "list_input_changes", "list_params_changes", "list_untracked"),
)


def _parse(words: list[str], folder: Path) -> dict[str, Any] | None:
    """Return the options that these words give when they are typed in `folder`, or None if Snakemake refuses them."""
    from snakemake.cli import parse_args  # Every job imports this module, and needs no Snakemake.

    with suppress(SystemExit, Exception), chdir(folder):
        return vars(parse_args(words)[1])
    return None


def _without_profiles(words: list[str]) -> dict[str, Any]:
    """Return what the words say by themselves, or else Snakemake's defaults."""
    from snakemake.cli import get_argument_parser

    with suppress(SystemExit, Exception):
        return vars(get_argument_parser().parse_args(words))
    return vars(get_argument_parser().parse_args([]))


def _pairs(words: Iterable[str]) -> dict[str, str]:
    pairs = (word.partition("=") for word in words)
    return {name: os.path.expandvars(value).strip("'\"") for name, _, value in pairs}


class Options:
    """The options of one call of Snakemake. `folder` is where it was typed, and relative profiles are found.

    Words that Snakemake refuses are not `understood`, such as those of another program that runs the workflow through
    Snakemake's API.
    """

    def __init__(self, words: Sequence[str]) -> None:
        self.words, self.folder = list(words), Path.cwd()
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            values = _parse(self.words, self.folder)
            # With --directory or `workdir:`, Snakemake has moved by now. The shell's variable has not.
            if (values is None or values["directory"]) and (typed_in := os.environ.get("PWD")):
                there = _parse(self.words, Path(typed_in))
                if there and (values is None or Path(typed_in, values["directory"]).resolve() == self.folder):
                    values, self.folder = there, Path(typed_in)
            self.understood = values is not None
            self._values = values or _without_profiles(self.words)

    def get(self, name: str) -> Any:
        """Return an option by the parser's name for it, such as `slurm_qos`, or None."""
        value = self._values.get(name)
        return None if value is MISSING else value

    def pairs(self, name: str) -> dict[str, str]:
        """Return an option that takes NAME=VALUE, as text. The names of `set_resources` are RULE:NAME."""
        value = self.get(name) or []
        if name == "set_resources":
            return _pairs(f"{rule}:{word}" for rule in value for word in value[rule].args)
        return _pairs(getattr(value, "args", value))

    @property
    def executor(self) -> str:
        """Return the name of the executor."""
        return self.get("executor") or "local"

    @property
    def within_job(self) -> bool:
        """Say whether this Snakemake was started by an executor, to run one job."""
        return self.get("mode").name != "DEFAULT"

    @property
    def runs_jobs(self) -> bool:
        """Say whether jobs are to run, as they are not in a dry run."""
        reports = (self.get("report") or self.get("reporter")) and not self.get("report_after_run")
        return not (reports or self.executor == "dryrun" or any(map(self.get, NO_JOBS)))

    @property
    def submits(self) -> bool:
        """Say whether the jobs that run are sent to Slurm."""
        return self.executor == "slurm" and not self.get("touch")

    @property
    def forces(self) -> bool:
        """Say whether any job is to run whatever its state."""
        return any(map(self.get, ("force", "forceall", "forcerun")))
