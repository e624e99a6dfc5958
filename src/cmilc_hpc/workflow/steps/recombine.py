"""The `recombine` rule: one method's scales, added up into a map and its bandpowers."""

import json
from collections.abc import Sequence

import numpy as np

from cmilc_hpc import __version__
from cmilc_hpc.common.types import Array
from cmilc_hpc.ilc.cleaning import Cleaned, add_scales
from cmilc_hpc.io.atomic import atomic
from cmilc_hpc.io.maps import write_map
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import Spectra, write_spectra
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.spectra.master import Master
from cmilc_hpc.spectra.splits import SplitEstimator
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.footprint import read_footprint
from cmilc_hpc.workflow.steps.mask import mask_names
from cmilc_hpc.workflow.steps.solve import read_cleaned


class Recombiner:
    """Holds a dataset's masks, which all its methods and realisations share."""

    def __init__(self, step: Step) -> None:
        self.step, self.dataset = step, step.dataset
        self.masters, self.transfers = {}, {}
        with step.read("mask") as record:
            for name in mask_names(self.dataset):
                alm, decoupling, windows = (record[f"{name}/{part}"] for part in ("alm", "decoupling", "windows"))
                self.masters[name] = Master(alm, decoupling, windows)
                self.transfers[name] = record[f"{name}/transfer"][0]
        self.splits = {}
        if "split_difference" in self.dataset.components:
            analysis = self.dataset.analysis
            beam, tensor = analysis.output_beam(), np.maximum(theory("BB", analysis.lmax)[1], 1e-20)
            self.splits = {name: SplitEstimator(master, beam, tensor) for name, master in self.masters.items()}

    def spectra(self, parts: Sequence[Cleaned], *, with_alm: bool) -> Spectra:
        """Return the bandpowers of every component, corrected for the footprint's cut."""
        if error := next((part.error for part in parts if part.error), ""):
            return Spectra(error=error)
        dataset = self.dataset
        alm = {
            name: add_scales([part.alm[name] for part in parts], dataset.analysis.lmax) for name in dataset.components
        }
        arrays = {f"bandpowers/{name}": self._bandpowers("full", values) for name, values in alm.items()}
        arrays["mean_weights"] = np.zeros((len(parts), len(dataset.channels)))
        for row, part, keys in zip(arrays["mean_weights"], parts, dataset.scale_channels, strict=True):
            row[[key in keys for key in dataset.channels]] = part.mean_weights
        if "split_difference" in alm:
            mean = "split_mean" if "split_mean" in alm else "total"
            responses = [part.responses for part in parts if part.responses is not None]
            for mask, estimator in self.splits.items():
                for label, name in (("mean", mean), ("difference", "split_difference")):
                    power = arrays[f"bandpowers/{name}"] if mask == "full" else self._bandpowers(mask, alm[name])
                    arrays[f"splits/{mask}/{label}"] = power
                arrays[f"splits/{mask}/ilc_share"] = estimator.ilc_share(responses)
                arrays[f"splits/{mask}/unevenness"] = estimator.unevenness(alm["split_difference"])
        if with_alm:
            arrays |= {f"alm/{name}": values for name, values in alm.items()}
        return Spectra(arrays, tuple(part.reason for part in parts))

    def _bandpowers(self, mask: str, alm: Array) -> Array:
        return self.masters[mask].bandpowers(alm) / self.transfers[mask]

    def write(self, job: Job, parts: Sequence[Cleaned]) -> None:
        """Write the FITS map of a `recombine` job, then its spectra. A method that failed has no map."""
        graph, dataset, analysis = self.step.graph, self.dataset, self.dataset.analysis
        spectra = self.spectra(parts, with_alm=True)
        graph.map_path(job).unlink(missing_ok=True)
        if not spectra.error:
            components = dataset.components if graph.plan.outputs.residual_maps else ("total",)
            maps = np.concatenate(
                [Healpix(dataset.nside).synthesise(spectra.arrays[f"alm/{name}"][None]) for name in components]
            )
            if (hits := read_footprint(self.step)) is not None:
                maps[:, hits == 0] = np.nan
            cards: dict[str, str | int | float] = {
                "CREATOR": f"cmilc-hpc {__version__}",
                "METHOD": dataset.methods[job.key].name,
                "FWHM": analysis.fwhm_arcmin,
                "LMAX": analysis.lmax,
                "STAMP": graph.stamp(job),
                "PROVENAN": json.dumps(graph.provenance(job)),
            }
            names = [analysis.field, *(name.upper() for name in components[1:])]
            with atomic(graph.map_path(job)) as partial:
                write_map(partial, maps, names=names, unit="uK_CMB", frame=analysis.frame, cards=cards)
        write_spectra(graph, graph.output(job), {job: spectra})


def run(step: Step) -> None:
    """Recombine one method."""
    parts = []
    for scale in step.dataset.analysis.needlets.scales:
        with step.read("solve", step.job.realisation, str(scale)) as record:
            parts.append(read_cleaned(record, step.job.key))
    Recombiner(step).write(step.job, parts)
