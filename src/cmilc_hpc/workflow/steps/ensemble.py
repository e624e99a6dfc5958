"""The `ensemble` rule: a batch of realisations, each run from start to end by one rank, in memory."""

from collections.abc import Sequence

import numpy as np

from cmilc_hpc.common.communicator import Communicator
from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.common.types import Array
from cmilc_hpc.ilc.cleaning import Cleaned
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import finished_methods, read_realisation, write_spectra
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.execute import explain
from cmilc_hpc.workflow.steps.footprint import read_footprint
from cmilc_hpc.workflow.steps.recombine import Recombiner
from cmilc_hpc.workflow.steps.simulate import Telescope
from cmilc_hpc.workflow.steps.solve import make_scales, solve
from cmilc_hpc.workflow.steps.transform import rebeam_simulated


class Simulator:
    """Makes the needlet maps of any realisation. The foregrounds' are made once, and kept."""

    def __init__(self, step: Step) -> None:
        self.dataset = step.dataset
        self.telescope = Telescope(self.dataset, read_footprint(step))
        with step.read("foregrounds") as record:
            self.foregrounds = record.group("alm")
        self._foreground_maps: dict[int, Array] = {}

    def channels(self, realisation: int) -> dict[str, dict[str, Array]]:
        """Return each channel's components at the output beam."""
        cmb = self.telescope.cmb(realisation)
        return {
            key: rebeam_simulated(
                self.dataset, key, self.telescope.components(key, realisation, cmb, self.foregrounds[key])
            )
            for key in self.dataset.channels
        }

    def needlet_maps(self, channels: dict[str, dict[str, Array]], scale: int) -> dict[str, Array]:
        """Return one scale of each component, as (channel, ring, longitude)."""

        def transform(component: str) -> Array:
            alm = np.array([channels[key][component] for key in self.dataset.scale_channels[scale]])
            return self.dataset.analysis.needlets.coefficients(alm, scale)

        if scale not in self._foreground_maps:
            self._foreground_maps[scale] = transform("foregrounds")
        known = {"foregrounds": self._foreground_maps[scale]}
        return {name: known[name] if name in known else transform(name) for name in self.dataset.components}


class Pipeline:
    """Runs realisations of a dataset through the functions that the separate rules call."""

    def __init__(self, step: Step) -> None:
        self.step, self.simulator, self.recombiner = step, Simulator(step), Recombiner(step)
        self.scales = make_scales(step)

    def clean(self, realisation: int, keys: Sequence[str]) -> dict[str, list[Cleaned]]:
        """Return the scales of the methods `keys`."""
        channels = self.simulator.channels(realisation)
        parts: dict[str, list[Cleaned]] = {key: [] for key in keys}
        for scale in self.scales:
            maps = self.simulator.needlet_maps(channels, scale.index)

            def read(component: str, rings: slice, maps: dict[str, Array] = maps) -> Array:
                return maps[component][:, rings]

            for key, cleaned in solve(self.step, scale, keys, read, Communicator()):
                parts[key].append(cleaned)
        return parts

    def complete(self, realisation: int) -> None:
        """Run and store the methods that a realisation still lacks."""
        graph, dataset = self.step.graph, self.step.dataset
        done = finished_methods(graph, dataset, realisation)
        parts = self.clean(realisation, [key for key in dataset.methods if key not in done])
        if graph.keeps_maps(dataset, realisation):
            for key, scales in parts.items():
                self.recombiner.write(Job("recombine", dataset.folder, realisation, key), scales)
            return
        results = read_realisation(graph, dataset, realisation)
        results |= {key: self.recombiner.spectra(scales, with_alm=False) for key, scales in parts.items()}
        jobs = {Job("recombine", dataset.folder, realisation, key): one for key, one in results.items()}
        write_spectra(graph, graph.ensemble_path(dataset.folder, realisation), jobs)


def run(step: Step) -> None:
    """Finish the batch's realisations. One that fails does not stop the others."""
    graph, dataset, comm = step.graph, step.dataset, step.comm
    batch = graph.batch(step.job)
    unfinished = [
        n for n in batch if comm.rank == 0 and len(finished_methods(graph, dataset, n)) < len(dataset.methods)
    ]
    mine = comm.collect(unfinished)[0][comm.rank :: comm.size]
    faults = []
    if mine:
        pipeline = Pipeline(step)
        for realisation in mine:
            try:
                pipeline.complete(realisation)
                step.log.write("done", f"{dataset.name}, realisation {realisation}", echo=True)
            except Exception as error:
                faults.append(f"realisation {realisation}: {explain(error, step.log)}")
    faults = [fault for found in comm.collect(faults) for fault in found]
    if comm.rank == 0:
        if faults:
            raise CmilcError("\n".join(faults))
        with step.write() as record:
            record["realisations"] = np.array(batch)
