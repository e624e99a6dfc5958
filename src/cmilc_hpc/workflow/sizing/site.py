"""Where jobs run: on one machine, through a queue, or inside an allocation. The limits are Perlmutter's."""

import os
import re
import shutil
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from cmilc_hpc.common import CmilcError
from cmilc_hpc.workflow.options import Options

NODE_CORES = 128
NODE_MB = 480_000  # Of a node's 512 GB, the system keeps some.
SHARED_CORES = NODE_CORES // 2
SHARED_MB = NODE_MB // 2
LONGEST_MINUTES = 48 * 60
DEBUG_MINUTES = 30
DEBUG_JOBS = 5
DEBUG_NODES = 8
WHOLE_RUN = "all"  # The resources of this rule are those of the allocation that holds a run.
NO_ACCOUNT = "NERSC_ACCOUNT is not set. Name the project to charge: export NERSC_ACCOUNT=m1234"
NO_ARRAYS = (
    "--slurm-array-jobs cannot be used: Snakemake's Slurm plugin gives every task of an MPI rule's array the same job, "
    "so that one job would run many times and the others never. Leave the option out."
)


def find_mpiexec() -> str | None:
    """Return the launcher that was installed with this Python, or else the one on PATH."""
    return shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))


@dataclass(frozen=True)
class Site:
    """`kind` is local, queue or allocation, and `cores` is what Snakemake may use. A queue has no limit on `nodes`.

    `chosen` has the user's own resources by RULE:NAME, and `defaults` those of the profile by NAME.
    """

    kind: str
    cores: int
    nersc: bool
    chosen: Mapping[str, str] = field(default_factory=dict)
    defaults: Mapping[str, str] = field(default_factory=dict)
    nodes: int | None = None
    node_cores: int = NODE_CORES
    node_mb: int = NODE_MB
    within_job: bool = False
    debug_jobs: int = DEBUG_JOBS

    @classmethod
    def local(cls, cores: int, chosen: Mapping[str, str] | None = None) -> "Site":
        """Return this machine, of whose memory the jobs may take most."""
        usable_mb = int(0.8 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**20)
        return cls("local", cores, False, chosen or {}, nodes=1, node_cores=cores, node_mb=usable_mb)

    @classmethod
    def of(cls, options: Options, cores: int) -> "Site":
        """Return the site that a profile names in its default resources, or else that of the executor."""
        chosen, defaults = options.pairs("set_resources"), options.pairs("default_resources")
        defaults |= {name: value for name in ("qos", "reservation") if (value := options.get(f"slurm_{name}"))}
        if options.executor == "slurm" and options.get("slurm_array_jobs"):
            raise CmilcError(NO_ARRAYS)
        place = defaults.get("site", "local")
        if place in ("nersc", "nersc-jobs") and (defaults.get("slurm_account") or "$").startswith("$"):
            raise CmilcError(NO_ACCOUNT)
        if place in ("nersc", "nersc-jobs", "slurm") or options.executor not in ("local", "dryrun", "touch"):
            debug_jobs = int(options.pairs("resources").get("debug_jobs", DEBUG_JOBS))
            return cls("queue", cores, place.startswith("nersc"), chosen, defaults, debug_jobs=debug_jobs)
        if place.endswith("allocation"):
            return cls("allocation", cores, place.startswith("nersc"), chosen, defaults).allocated()
        return cls.local(cores, chosen)

    def allocated(self) -> "Site":
        """Return the site with the size of the Slurm allocation that this process is in. Outside one, `cores` tell."""

        def least(name: str) -> int:  # Slurm writes the CPUs of three nodes as 256(x2),128.
            return min(map(int, re.findall(r"(?<![x\d])\d+", os.environ.get(name, ""))), default=0)

        cpus = least("SLURM_JOB_CPUS_PER_NODE") or least("SLURM_CPUS_ON_NODE") or NODE_CORES * self.cpus_per_core
        return replace(
            self,
            kind="allocation",
            nodes=least("SLURM_JOB_NUM_NODES") or max(1, self.cores // NODE_CORES),
            node_cores=max(1, cpus // self.cpus_per_core),
            node_mb=min(least("SLURM_MEM_PER_NODE") or cpus * least("SLURM_MEM_PER_CPU") or NODE_MB, NODE_MB),
        )

    @property
    def cpus_per_core(self) -> int:
        """Return how many CPUs Slurm counts to a core."""
        return 2 if self.nersc else 1

    @property
    def submits_whole_runs(self) -> bool:
        """Say whether a run goes to the queue as one allocation. A rule's own QOS, time or memory forbids it."""
        named = (key.split(":") for key in self.chosen)
        fits = all(rule == WHOLE_RUN or name in ("tasks", "nodes", "mpi") for rule, name in named)
        return self.kind == "queue" and self.defaults.get("site") == "nersc" and fits

    @property
    def forks_jobs(self) -> bool:
        """Say whether the jobs of one rank run on the machine that runs Snakemake."""
        return self.nodes == 1

    def choice(self, rule: str, name: str) -> str:
        """Return what the user or the profile says of a rule's resource, or ""."""
        return self.chosen.get(f"{rule}:{name}") or self.defaults.get(name, "")
