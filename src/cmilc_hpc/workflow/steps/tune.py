"""The `tune` rule: search for the method of lowest mean delta_r, with the training skies divided among the ranks."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from cmilc_hpc.common.types import Array
from cmilc_hpc.ilc.methods import Constraints, Domain
from cmilc_hpc.ilc.weights import ConstraintError
from cmilc_hpc.io.records import Record, UnusableRecord, writing
from cmilc_hpc.results.fitting import MaskedTheory
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.sky.moments import Pivots, TabulatedSed
from cmilc_hpc.spectra.master import Master
from cmilc_hpc.sphere import sht
from cmilc_hpc.tuning import search
from cmilc_hpc.tuning.forecast import Forecast
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.ensemble import Simulator
from cmilc_hpc.workflow.steps.solve import make_scales

_COMPONENTS = ("total", "foregrounds", "noise")
# Scales that start above this l hold under 1% of what a dataset knows about r.
HIGHEST_SEARCHED_ELL = 150


def _from_needlet_files(step: Step, scale: int) -> Array:
    maps = []
    for key in step.dataset.scale_channels[scale]:
        with step.read("transform", 0, key) as record:
            maps.append([record[f"needlets/{component}/{scale}"] for component in _COMPONENTS])
    return np.array(maps, np.float32).swapaxes(0, 1)


def _from_simulation(step: Step, realisation: int) -> Callable[[int], Array]:
    channels, dataset = Simulator(step).channels(realisation), step.dataset

    def load(scale: int) -> Array:
        alm = [[channels[key][component] for key in dataset.scale_channels[scale]] for component in _COMPONENTS]
        return dataset.analysis.needlets.coefficients(np.array(alm, np.complex64), scale)

    return load


class TrainingSky:
    """Scores candidates on one realisation of one dataset."""

    def __init__(self, step: Step, realisation: int) -> None:
        self.dataset, self.a_lens = step.dataset, step.graph.plan.a_lens[0]
        with step.read("mask") as record:
            self.theory = MaskedTheory.read(self.dataset, record)
        arrays, needlets = self.theory.arrays, self.dataset.analysis.needlets
        load = _from_simulation(step, realisation) if self.dataset.sky else partial(_from_needlet_files, step)
        master = Master(arrays["alm"], arrays["decoupling"], arrays["windows"])
        self.forecast = Forecast(make_scales(step, with_mask=True), load, master)
        windows = [
            np.interp(self.dataset.binning.centres, np.arange(needlets.limit(j) + 1), needlets.window(j))
            for j in needlets.scales
        ]
        self.shares = np.square(windows)
        ell, binning = np.arange(needlets.lmax + 1), self.dataset.binning
        kept = np.sum(
            (2 * np.arange(sht.lmax_of(arrays["alm"]) + 1) + 1) * sht.cross_spectrum(arrays["alm"], arrays["alm"])
        )
        to_d_ell = 2 * ell * (ell + 1) / (kept * self.dataset.analysis.output_beam() ** 2)
        self.plain_average = binning.members() * to_d_ell / binning.delta_ell

    def _ilc_share(self, method: search.Candidate) -> Array:
        """Estimate the share of each bandpower that the weights cancel by fitting the sky that they clean."""
        needlets, shares = self.dataset.analysis.needlets, []
        for scale, (constraints, channels) in enumerate(zip(method, self.dataset.scale_channels, strict=True)):
            domain, f_sky = constraints.domain, self.theory.f_sky
            used = f_sky + (1 - f_sky) * math.sqrt(domain.masked_weight)
            free = (len(channels) - 1 - len(constraints.moments)) / max(len(channels) - 1, 1)
            shares.append(free * ((len(channels) - 1) / needlets.modes(scale) / used + domain.ilc_bias))
        return np.minimum(np.array(shares) @ self.shares, 0.5)

    def delta_r(self, method: search.Candidate, keep: search.Candidate) -> float:
        """Return delta_r, with the power that the ILC bias hides put back, so that fitting noise gains nothing."""
        if any(one.count > len(channels) for one, channels in zip(method, self.dataset.scale_channels, strict=True)):
            return math.inf
        try:
            masked = self.forecast.masked_spectra(method, keep)
        except ConstraintError:
            return math.inf
        # A very bright bin can drive its neighbours' estimates to zero or below, which the paper's sigma_r would
        # reward. So the noise is never taken as less than what the mask really lets into a bin.
        transfer = self.theory.arrays["transfer"][0]
        foregrounds, noise = np.abs(masked @ self.theory.arrays["decoupling"].T) / transfer
        noise = np.maximum(noise, self.plain_average @ masked[1] / transfer)
        share = self._ilc_share(method)
        hidden = 2 * share / (1 - share) * (noise + self.a_lens * self.theory.bandpowers[0] / 2)
        return self.theory.residual_fit(foregrounds, noise + hidden, self.a_lens).delta_r


def _decoded(scale: dict[str, Any]) -> Constraints:
    def moment(value: Any) -> str | TabulatedSed:
        return (
            value
            if isinstance(value, str)
            else TabulatedSed(value["name"], tuple(value["freq_ghz"]), tuple(value["sed_rj"]))
        )

    partly = tuple((moment(name), fraction) for name, fraction in scale["partial"])
    return Constraints(
        tuple(map(moment, scale["moments"])), partly, Pivots(**scale["pivots"]), Domain(**scale["domain"])
    )


def read_method(record: Record) -> search.Candidate:
    """Return the method in the output of `tune`, or in its checkpoint."""
    return tuple(map(_decoded, record.details["method"]))


def run(step: Step) -> None:
    """Search from the best of the config's methods. A checkpoint after each scale lets a rerun resume."""
    graph, comm = step.graph, step.comm
    everyone = graph.training_skies()
    skies = [TrainingSky(replace(step, job=Job("tune", folder)), n) for folder, n in everyone[comm.rank :: comm.size]]

    def objective(method: search.Candidate, keep: search.Candidate) -> float:
        return math.fsum(
            value for found in comm.collect([sky.delta_r(method, keep) for sky in skies]) for value in found
        ) / len(everyone)

    dataset = graph.plan.datasets[everyone[0][0]]
    fixed = [method.scales for method in dataset.methods.values() if not method.scales[0].automatic]
    peaks = dataset.analysis.needlets.peaks
    searched = [scale for scale in range(len(peaks)) if peaks[max(scale - 1, 0)] < HIGHEST_SEARCHED_ELL]
    stages = [(turn, scale) for turn in range(search.PASSES) for scale in searched]
    checkpoint, stamp = graph.output(step.job).with_name("checkpoint.h5"), graph.stamp(step.job)
    try:
        with Record(checkpoint, stamp) as saved:
            state = saved.details["stages"], read_method(saved)
    except UnusableRecord:
        state = None
    done, method = comm.collect(state)[0] or (0, min(fixed, key=lambda one: objective(one, one)))
    for index, (turn, scale) in list(enumerate(stages))[done:]:
        method = search.improve_scale(objective, method, scale, turn, [one[scale] for one in fixed])
        score = objective(method, method)
        if comm.rank == 0:
            step.log.write("done", f"pass {turn + 1} of {search.PASSES}, scale {scale}: score {score:.4g}", echo=True)
            with writing(checkpoint, stamp, graph.provenance(step.job)) as record:
                record.details |= {"stages": index + 1, "method": list(map(asdict, method))}
    if comm.rank == 0:
        with step.write() as record:
            record.details["method"] = list(map(asdict, method))
