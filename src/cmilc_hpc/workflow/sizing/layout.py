"""How a job is spread over ranks, threads and nodes."""

import math
from dataclasses import dataclass

from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.sizing.site import SHARED_CORES, Site, find_mpiexec
from cmilc_hpc.workflow.sizing.sizes import Size
from cmilc_hpc.workflow.stages import STAGES

SECONDS_PER_RANK = 3
MB_PER_RANK = 3000
THREADS_PER_RANK = 4
THREADS_ALONE = 8
# Ranks fill a node to no more than this part of its memory, which leaves room for the margin and for a retry.
NODE_FILLING = 1 / 3


@dataclass(frozen=True)
class Layout:
    """A job's ranks, the threads of each, and its nodes."""

    ranks: int = 1
    threads: int = 1
    nodes: int = 1

    @property
    def ranks_per_node(self) -> int:
        """Return the ranks on the fullest node."""
        return math.ceil(self.ranks / self.nodes)


def _wanted_ranks(size: Size, asked: int | None, site: Site) -> int:
    local = site.kind == "local"
    if local and not find_mpiexec():
        return asked or 1
    most = site.cores if local else SHARED_CORES
    if size.parts:
        return min(size.parts, most)
    wanted = math.ceil(max(size.seconds / SECONDS_PER_RANK, size.divided_mb / MB_PER_RANK, 1))
    return asked or (min(wanted, most) if local else max(wanted, 2))


def layout_of(graph: Graph, job: Job, site: Site) -> Layout:
    """Return a job's layout. It shrinks to fit an allocation, which changes no result."""
    stage, size, local = STAGES[job.rule], graph.size(job), site.kind == "local"
    if not stage.uses_mpi:
        # Rules that fan out fill the cores with jobs. Others use threads, unless they share their submission.
        alone = size.seconds >= stage.threaded_from_seconds and (local or not stage.group)
        return Layout(threads=min(site.node_cores, THREADS_ALONE) if alone else 1)
    given = (site.chosen.get(f"{job.rule}:{name}", "") for name in ("tasks", "nodes"))
    own_ranks, own_nodes = (int(value) if value.isdecimal() else 0 for value in given)
    ranks = own_ranks or _wanted_ranks(size, graph.plan.parallelism.solve_ranks, site)
    threads = THREADS_PER_RANK if not (size.parts or local) and size.seconds >= 1 else 1
    fitting = min(site.node_cores // threads, int(NODE_FILLING * site.node_mb / size.memory_mb(ranks)))
    per_node = min(graph.plan.parallelism.ranks_per_node or max(1, fitting), site.node_cores)
    nodes = own_nodes or math.ceil(ranks / per_node)
    nodes = min(nodes, site.nodes or nodes, ranks)
    if site.nodes and not own_ranks and (size.parts or not local):
        ranks = min(ranks, nodes * site.node_cores)
        room_mb = site.node_mb * (1 if local else 2 * NODE_FILLING)
        while ranks > nodes and math.ceil(ranks / nodes) * size.memory_mb(ranks) > room_mb:
            ranks -= 1
    return Layout(ranks, max(1, min(threads, site.node_cores // math.ceil(ranks / nodes))), nodes)
