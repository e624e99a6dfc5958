"""The doctor's job: the probe on two ranks and then a tiny sweep, run here or submitted to Slurm."""

import json
import os
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from cmilc_hpc.doctor.findings import RANKS, TIMED_OUT
from cmilc_hpc.doctor.probe import THREADS
from cmilc_hpc.io.atomic import write_text
from cmilc_hpc.workflow.cluster import batch
from cmilc_hpc.workflow.launch import LAUNCHER_VARIABLES, launcher
from cmilc_hpc.workflow.sizing.site import Site, find_mpiexec

MINUTES = 10
NODE_MB = 16_000
# Ranks that cannot find each other wait without end.
PROBE_SECONDS = 180
_CHANNELS = "freq_ghz,fwhm_arcmin,depth_p_uk_arcmin\n40,40,10\n140,25,3\n280,20,8\n"


@dataclass(frozen=True)
class Trial:
    """The job's own files are in `folder`, and the results of its sweep in `scratch`."""

    site: Site
    folder: Path
    scratch: Path

    @property
    def mpi(self) -> str:
        """Return the launcher that `solve` would use."""
        return self.site.choice("solve", "mpi") or (
            find_mpiexec() or "mpiexec" if self.site.kind == "local" else "srun"
        )

    @property
    def launch(self) -> str:
        """Return the start of the probe's command, which is that of a `solve` job."""
        cpus, nodes = THREADS * self.site.cpus_per_core, min(RANKS, self.site.nodes or RANKS)
        return launcher(self.site, {"mpi": self.mpi, "nodes": nodes, "cpus_per_task": cpus}, RANKS, THREADS)

    def sweep(self, name: str, ranks: int, *options: str) -> str:
        """Write the config of the tiny sweep, and return the shell command that runs it into NAME."""
        write_text(self.folder / "channels.csv", _CHANNELS)
        config = {
            "outdir": str(self.scratch / name),
            "datasets": {"tiny": {"instrument": "channels.csv", "sky": {"nside": 16}}},
            "methods": ["cMILC02"],
            "needlets": {"peaks": [0, 20]},
            "parallel": {"solve_ranks": ranks, "ranks_per_node": 1},
        }
        write_text(self.folder / f"{name}.yaml", json.dumps(config, ensure_ascii=False))
        words = [sys.executable, "-P", "-m", "cmilc_hpc", "run", f"{name}.yaml", "summary", "--cores", "4", *options]
        return f"cd {shlex.quote(str(self.folder))} && env -u SNAKEMAKE_PROFILE {shlex.join(words)} >{name}.log 2>&1"

    def script(self) -> Path:
        """Write the job's script, and return it."""
        options = ["--set-resources", f"solve:mpi={self.mpi}"] if self.site.choice("solve", "mpi") else []
        if self.site.kind != "local":
            options += ["--default-resources", f"site={'nersc-' * self.site.nersc}allocation"]
        folder = shlex.quote(str(self.folder))
        probe = f"{self.launch} {shlex.quote(sys.executable)} -P -m cmilc_hpc.doctor.probe {folder}"
        if self.site.kind == "queue":  # Snakemake's executor clears all the others before `solve`.
            kept = "|".join(("SLURM_JOB_ID", "SLURM_JOBID", "SLURM_CLUSTER_NAME", *LAUNCHER_VARIABLES))
            clear = f'for name in ${{!SLURM_@}} ${{!SRUN_@}}; do [[ $name =~ ^({kept})$ ]] || unset "$name"; done'
            probe = f"({clear}; exec {probe})"
        lines = [
            "#!/bin/bash",
            f"mem_mb={min(NODE_MB, self.site.node_mb)}",
            f"{probe} >{folder}/probe.log 2>&1 & probe=$!",
            f"while kill -0 $probe 2>/dev/null; do ((SECONDS < {PROBE_SECONDS})) || kill $probe; sleep 0.2; done",
            f"((SECONDS < {PROBE_SECONDS})) || echo {TIMED_OUT} >>{folder}/probe.log",
            f"test -e {folder}/mpi-works && {self.sweep('there', RANKS, *options)}",
        ]
        write_text(self.folder / "job.sh", "\n".join(lines) + "\n")
        return self.folder / "job.sh"

    def run(self) -> str:
        """Run the job, and return how it ended."""
        if self.site.kind != "queue":
            subprocess.run(["bash", self.script()], check=False)
            return "it ran here"
        qos = self.site.choice("solve", "qos")
        if self.site.nersc and qos in ("", "shared"):  # That has no second node, and debug is the quickest.
            qos = "debug"
        request = ["-N", str(RANKS), "-n", str(RANKS), "-c", str(THREADS * self.site.cpus_per_core), "-t", str(MINUTES)]
        request += [f"--mem={NODE_MB}M", "-o", os.path.relpath(self.folder / "job.log"), *["-q", qos] * bool(qos)]
        job = batch.submit(self.folder, self.site, "solve", request, self.script())
        print(f"Submitted Slurm job {job}, on {RANKS} nodes. Waiting for it; Ctrl-C cancels it.", flush=True)
        return f"Slurm job {job} ended as {batch.wait(self.folder, job, (self.folder / 'probe.log').exists)}"
