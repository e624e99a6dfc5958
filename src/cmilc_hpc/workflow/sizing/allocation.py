"""The size of one Perlmutter allocation that holds a whole run."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cmilc_hpc.common import CmilcError
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.sizing.layout import layout_of
from cmilc_hpc.workflow.sizing.resources import START_MINUTES, TIME_MARGIN, Growth, outgrows_shared, resources_of
from cmilc_hpc.workflow.sizing.site import (
    DEBUG_MINUTES,
    DEBUG_NODES,
    LONGEST_MINUTES,
    NODE_CORES,
    NODE_MB,
    WHOLE_RUN,
    Site,
)

HALF_NODE = 0.5  # The most that the shared QOS gives.
# The nodes are doubled while that shortens a run of over so many hours, up to so many nodes. Conventions.
LONG_HOURS, MOST_NODES = 2, 16
LAUNCH_SECONDS = 10  # An allowance for each job: srun, and Python's imports from a shared disk.


@dataclass(frozen=True)
class Allocation:
    """A request for half a node, or for whole ones."""

    nodes: float
    minutes: int
    qos: str

    def inside(self, site: Site) -> Site:
        """Return the site that the run will find there."""
        return _inside(site, self.nodes)

    def longer(self) -> "Allocation":
        """Return the request that follows one whose time ran out."""
        return replace(self, minutes=min(2 * self.minutes, _longest(self.qos)))

    def __str__(self) -> str:
        nodes = {HALF_NODE: "half a node", 1: "one node"}.get(self.nodes, f"{self.nodes:g} nodes")
        return f"{nodes} for at most {self.minutes} minutes, in the {self.qos} QOS"


def _longest(qos: str) -> int:
    return DEBUG_MINUTES if qos == "debug" else LONGEST_MINUTES


def _inside(site: Site, nodes: float) -> Site:
    part = min(nodes, 1)
    site = replace(site, kind="allocation", cores=int(nodes * NODE_CORES), nodes=math.ceil(nodes))
    return replace(site, node_cores=int(part * NODE_CORES), node_mb=int(part * NODE_MB))


def _seconds(graph: Graph, jobs: Sequence[Job], site: Site) -> tuple[float, float]:
    """Return the time of the jobs if they kept every core busy, and that of each rule's longest job in turn.

    A scheduler that starts whatever fits takes about their sum at most (Graham 1969).
    """
    packed, longest = 0.0, defaultdict[str, float](float)
    for job in jobs:
        asked = resources_of(graph, job, site, Growth())
        seconds = LAUNCH_SECONDS + graph.size(job).wall_seconds(asked.get("tasks", 1))
        packed += seconds * min(asked["threads"] / site.cores, 1)
        longest[job.rule] = max(longest[job.rule], seconds)
    return packed, sum(longest.values())


def _chosen(site: Site, name: str) -> int:
    """Return the user's own number for the allocation, or 0."""
    value = site.chosen.get(f"{WHOLE_RUN}:{name}")
    if value is not None and not (value.isdecimal() and int(value)):
        raise CmilcError(f"--set-resources {WHOLE_RUN}:{name}={value}: give a whole number above 0.")
    return int(value or 0)


def allocation_for(graph: Graph, jobs: Sequence[Job], site: Site) -> Allocation:
    """Return an allocation in which each of the jobs has the ranks that it would ask of the queue."""
    qos = site.choice(WHOLE_RUN, "qos") or "shared"
    nodes: float = _chosen(site, "nodes")
    if not nodes:
        nodes = max(layout_of(graph, job, site).nodes for job in jobs)
        if qos == "shared" and not any(outgrows_shared(graph, job, site, Growth()) for job in jobs):
            nodes = HALF_NODE
        while 2 * nodes <= MOST_NODES:
            packed, in_turn = _seconds(graph, jobs, _inside(site, nodes))
            if packed < max(in_turn, 3600 * LONG_HOURS):
                break
            nodes *= 2
        nodes = min(nodes, DEBUG_NODES) if qos == "debug" else nodes
    qos = "regular" if qos == "shared" and nodes > HALF_NODE else qos
    minutes = math.ceil(START_MINUTES + TIME_MARGIN * sum(_seconds(graph, jobs, _inside(site, nodes))) / 60)
    return Allocation(nodes, _chosen(site, "runtime") or min(minutes, _longest(qos)), qos)
