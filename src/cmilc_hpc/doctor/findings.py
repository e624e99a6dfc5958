"""From the ranks' records to findings in plain words, each failure with its cure."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from cmilc_hpc.doctor.probe import ALLREDUCE_VALUES, GPU_VARIABLE, THREADS
from cmilc_hpc.workflow.cluster.preflight import foreign_mpi, library_name
from cmilc_hpc.workflow.mpi import NO_MPI
from cmilc_hpc.workflow.sizing.site import Site

RANKS = 2  # The fewest that test MPI.
TIMED_OUT = "the probe ran out of time"
# Two threads that take turns keep one core busy, and two that do not keep nearly two.
LEAST_BUSY_CORES = 1.25
# At this speed, writing the needlets takes as long as computing them.
LEAST_MB_PER_SECOND = 50
Ranks = Sequence[Mapping[str, Any]]


class Finding(NamedTuple):
    """The result of one check."""

    status: Literal["ok", "warning", "failed", "skipped"]
    topic: str
    text: str

    def __str__(self) -> str:
        return f"{self.status}: {self.topic}: {self.text}"


def of_gpu(ranks: Ranks) -> Iterator[Finding]:
    """Judge whether the variable that aborts Cray MPICH reaches the ranks."""
    if any(rank["gpu"] not in ("", "0") for rank in ranks):
        yield Finding(
            "failed",
            "GPU variable",
            f"{GPU_VARIABLE} is on in the ranks, although the run clears it, so Cray MPICH aborts in MPI_Init. "
            "Take it out of the launcher or the task prolog that sets it again.",
        )
    elif (value := os.environ.get(GPU_VARIABLE, "0")) != "0":
        text = f"your shell has {GPU_VARIABLE}={value}, and the ranks get 0, as they must."
        yield Finding("ok", "GPU variable", text)


def of_mpi(ranks: Ranks, site: Site, launcher: str, output: str) -> Iterator[Finding]:
    """Judge the launcher, the library and the allreduce. `output` is the last that the launcher printed."""
    in_world = sorted((rank for rank in ranks if "size" in rank), key=lambda rank: rank["rank"])
    name_launcher = "name the right launcher with --set-resources solve:mpi=NAME ensemble:mpi=NAME"
    if error := next((rank["mpi_error"] for rank in ranks if "mpi_error" in rank), ""):
        cure = NO_MPI if site.kind == "local" else foreign_mpi(site, "")
        yield Finding("failed", "MPI library", f"it cannot be loaded ({error}). {cure}")
        return
    if not ranks:
        yield Finding("failed", "launcher", f"{launcher} started no rank ({output}). Mend that, or {name_launcher}.")
        return
    stuck = [rank for rank in ranks if rank.get("trying")]
    if stuck and (TIMED_OUT in output or len(stuck) == len(ranks)):  # Else it was killed as another rank ended.
        text = f"{stuck[0]['node']} hung or was killed on it ({output}). See that its file system answers from there."
        yield Finding("failed", stuck[0]["trying"], text)
        return
    if not in_world:
        cure = f"Build mpi4py against the MPI that {launcher} belongs to, or {name_launcher}"
        if any(finding.status == "failed" for finding in of_gpu(ranks)):
            cure = "Mend the GPU variable first"
        yield Finding("failed", "MPI start", f"the ranks ended in MPI_Init ({output}). {cure}.")
        return
    for rank in in_world:
        text = f"rank {rank['rank']} on {rank['node']} loads {library_name(rank['library'])} {rank['path']}"
        yield Finding("ok", "MPI library", text.strip())
    if len({(rank["library"], rank["path"]) for rank in in_world}) > 1:
        yield Finding("failed", "MPI library", "the ranks load different ones. Give every node the same modules.")
    if warning := foreign_mpi(site, library_name(in_world[0]["library"])):
        yield Finding("warning", "MPI library", warning)
    if sizes := {rank["size"] for rank in in_world} - {RANKS}:
        yield Finding(
            "failed",
            "launcher",
            f"{launcher} was asked for {RANKS} ranks, but the world's size is {min(sizes)}. The launcher and mpi4py "
            f"belong to different MPIs: build mpi4py against the launcher's, or {name_launcher}.",
        )
        return
    yield Finding("ok", "launcher", f"{launcher} makes a world of size {RANKS}.")
    nodes = sorted({rank["node"] for rank in in_world})
    if len(in_world) < RANKS or not all(rank.get("summed") for rank in in_world):
        cure = "Build mpi4py against the site's MPI, or tell the site's support."
        yield Finding("failed", "allreduce", f"it gave a wrong sum or none ({output}). {cure}")
        return
    megabytes = ALLREDUCE_VALUES * 8 / 1e6
    text = f"{megabytes:.0f} MB summed over {' and '.join(nodes)} in {1e3 * in_world[0]['seconds']:.0f} ms."
    if len(nodes) < min(RANKS, site.nodes or RANKS):
        caveat = "Both ranks were on one node, so the network is untried. Use srun."
        yield Finding("warning", "allreduce", f"{text} {caveat}")
    else:
        yield Finding("ok", "allreduce", text)


def of_threads(ranks: Ranks) -> Iterator[Finding]:
    """Judge each rank's cores."""
    for rank in (rank for rank in ranks if "busy_cores" in rank and rank["size"] == RANKS):
        cpus = rank["cpus"]
        shown = ",".join(map(str, cpus)) if len(cpus) <= 8 else f"{cpus[0]} to {cpus[-1]}"
        text = (
            f"rank {rank['rank']} has CPUs {shown}, and {THREADS} threads kept {rank['busy_cores']:.1f} of them busy."
        )
        if rank["busy_cores"] >= LEAST_BUSY_CORES:
            yield Finding("ok", "threads", text)
        else:
            cause = "It is bound to too few" if len(cpus) < THREADS else "They are busy, or the threads share one"
            cure = "Unset OMP_PROC_BIND, OMP_PLACES and SLURM_CPU_BIND, and try on an idle machine"
            yield Finding("warning", "threads", f"{text} {cause}, so jobs will be slow. {cure}.")


def of_disk(ranks: Ranks, outdir: Path) -> Iterator[Finding]:
    """Judge the outdir's file system, as each node and this machine see it."""
    cure = "Set `outdir` to a folder that every node shares and can write, such as one under $SCRATCH."
    for node, disk in {rank["node"]: rank["disk"] for rank in ranks if "disk" in rank}.items():
        if "error" in disk:
            yield Finding("failed", "outdir", f"{outdir} cannot be written from {node} ({disk['error']}). {cure}")
        elif not Path(disk["file"]).exists():
            yield Finding("failed", "outdir", f"what {node} wrote in {outdir} is not seen from here. {cure}")
        else:
            locks = f"flock fails there ({disk['flock']}), which a run does without" if disk["flock"] else "locks work"
            text = f"{node} writes HDF5 in {outdir} at {disk['mb_per_second']:.0f} MB/s and reads it back; {locks}."
            slow = disk["mb_per_second"] < LEAST_MB_PER_SECOND
            yield Finding("warning" if slow else "ok", "outdir", f"{text} That is slow. {cure}" if slow else text)


def of_templates(ranks: Ranks, labels: str) -> Iterator[Finding]:
    """Judge whether each node reads, with no download, the templates that this machine has."""
    for node, error in {rank["node"]: rank["templates"] for rank in ranks if "templates" in rank}.items():
        cure = "Point PYSM_LOCAL_DATA or XDG_CACHE_HOME at a folder that every node shares."
        if error:
            text = f"this machine has those of {labels}, but {node} cannot read them."
            yield Finding("failed", "templates", f"{text} {cure}")
        else:
            yield Finding("ok", "templates", f"{node} reads those of {labels} with no download.")
