"""The pipeline's values as the HDF5 files hold them, under the names that docs/outputs.md lists."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from cmilc_hpc.checks.sky import Inspection
from cmilc_hpc.checks.sources import Sources
from cmilc_hpc.checks.words import Fault
from cmilc_hpc.common import Array, CmilcError, Test
from cmilc_hpc.ilc.methods import ROBUST, Constraints, Domain
from cmilc_hpc.ilc.scale import Cleaned
from cmilc_hpc.io.records import Record, RecordWriter
from cmilc_hpc.pipeline.cleaning import Weights
from cmilc_hpc.pipeline.inputs import Prepared, ScreenedMaps
from cmilc_hpc.pipeline.local_pivots import Moved
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.results.findings import Findings
from cmilc_hpc.sky.inputs import ChannelSample, Observed
from cmilc_hpc.sky.moments import Pivots, TabulatedSed
from cmilc_hpc.spectra.allowances import Allowance
from cmilc_hpc.spectra.bandpowers import Estimator, Masks, within
from cmilc_hpc.spectra.master import Master
from cmilc_hpc.spectra.tracers import Tracers
from cmilc_hpc.sphere.points import Points
from cmilc_hpc.tuning.search import Candidate


def write_sample(record: RecordWriter, sample: ChannelSample) -> None:
    """Store what `screen` needs of a channel."""
    for component, values in sample.samples.items():
        record[f"samples/{component}"] = values
        record[f"holes/{component}"] = sample.holes[component].ravel()
    record["thumbnail"] = sample.low_ell_alm
    for component, alm in sample.fields.items():
        record[f"fields/{component}"] = alm
    for name, of_splits in {"correlations": sample.correlations, "low_ell_noise": sample.low_ell_noise}.items():
        if of_splits is not None:
            record[f"splits/{name}"] = of_splits
    record.details |= {"wild": sample.wild, "orderings": sample.orderings}


def read_sample(record: Record) -> ChannelSample:
    """Return what `write_sample` stored."""
    holes = {component: values.reshape(-1, 3) for component, values in record.group("holes").items()}
    fields = record.group("fields") if "fields" in record else {}
    of_splits: dict[str, Any] = record.group("splits") if "splits" in record else {}
    pixels = {name: record.details.get(name, {}) for name in ("wild", "orderings")}
    return ChannelSample(record.group("samples"), holes, record["thumbnail"], fields, **pixels, **of_splits)


def write_prepared(record: RecordWriter, channel: str, maps: Mapping[str, Prepared]) -> None:
    """Store the components of a channel that a suite's realisations share."""
    record.details.setdefault("channels", {})[channel] = {
        name: {"wild": seen.wild, "ordering": seen.ordering} for name, (_, seen) in maps.items()
    }
    for name, (alm, seen) in maps.items():
        arrays = {"alm": alm, "thumbnail": seen.alm, "sample": seen.sample, "holes": seen.holes.ravel()}
        for label, values in arrays.items():
            record[f"channels/{channel}/{name}/{label}"] = values


def read_prepared(record: Record, channel: str) -> dict[str, Prepared]:
    """Return what `write_prepared` stored."""
    maps = {}
    for name, details in record.details["channels"][channel].items():
        arrays = record.group(f"channels/{channel}/{name}")
        seen = Observed(arrays["thumbnail"], arrays["sample"], arrays["holes"].reshape(-1, 3), **details)
        maps[name] = Prepared(arrays["alm"], seen)
    return maps


def write_screened(record: RecordWriter, screened: ScreenedMaps, warnings: Iterable[str]) -> None:
    """Store what the mask needs of the sky, with its `warnings` as the user is to see them."""
    record["level"], record["holes"] = screened.level, screened.holes
    record.details["warnings"] = list(warnings)
    inspection = screened.inspection
    record.details |= {"faults": list(map(asdict, inspection.faults)), "summary": list(inspection.summary)}
    record.details["tests"] = list(map(asdict, inspection.tests))
    for name, values in inspection.arrays.items():
        record[f"checks/{name}"] = values
    if sources := screened.sources:
        for name, values in {**vars(sources.points), **vars(sources.faint), "table": sources.table}.items():
            record[f"sources/{name}"] = values


def read_sources(record: Record) -> Sources | None:
    """Return the sources that `write_screened` stored."""
    if "sources" not in record:
        return None
    arrays = record.group("sources")
    points, faint = Points(arrays["directions"], arrays["weights"]), Allowance(arrays["amplitudes"], arrays["levels"])
    return Sources(points, arrays["table"], faint)


def read_screened(record: Record) -> ScreenedMaps:
    """Return what `write_screened` stored."""
    details, arrays = record.details, record.group("checks") if "checks" in record else {}
    faults = [Fault(**fault) for fault in details.get("faults", ())]
    inspection = Inspection(
        faults, details.get("summary", ()), arrays, [Test(**test) for test in details.get("tests", ())]
    )
    return ScreenedMaps(record["level"], record["holes"], details["warnings"], inspection, read_sources(record))


def write_masks(record: RecordWriter, masks: Masks, warnings: Iterable[str], findings: Findings) -> None:
    """Store the estimators, and for the tables the warnings so far and the checks' findings."""
    record["preview"] = masks.preview
    record.details |= {"warnings": list(warnings), "f_sky": masks.f_sky}
    record.details |= findings.details()
    record.details["allowances"] = list(masks.allowances)
    for name, allowance in masks.allowances.items():
        record[f"{name}/amplitudes"], record[f"{name}/levels"] = allowance.amplitudes, allowance.levels
    record.details |= {"pairs": list(masks.pairs)} if masks.pairs else {}
    record.details |= {"varied": list(masks.varied)} if masks.varied else {}
    for name, estimator in {
        **masks.varied,
        **masks.estimators,
        **masks.pairs,
        **({ROBUST: masks.robust} if masks.robust else {}),
    }.items():
        record[f"{name}/alm"], record[f"{name}/decoupling"] = estimator.master.mask_alm, estimator.master.decoupling
        record[f"{name}/windows"], record[f"{name}/transfer"] = estimator.master.windows, estimator.transfer
        if estimator.squared_spectrum is not None:
            record[f"{name}/squared_spectrum"] = estimator.squared_spectrum


def read_masks(record: Record, setup: Setup) -> Masks:
    """Return what `write_masks` stored."""

    def estimator(name: str) -> Estimator:
        arrays = record.group(name)
        master = Master(arrays["alm"], arrays["decoupling"], arrays["windows"])
        return Estimator(master, arrays["transfer"], arrays.get("squared_spectrum"))

    estimators = {name: estimator(name) for name in ("full", *setup.further_masks)}
    pairs = {name: estimator(name) for name in record.details.get("pairs", ())}
    robust = estimator(ROBUST) if ROBUST in record else None
    allowances = {name: Allowance(**record.group(name)) for name in record.details.get("allowances", ())}
    varied = {name: estimator(name) for name in record.details.get("varied", ()) if setup.stability}
    return Masks(estimators, record.details["f_sky"], record["preview"], pairs, robust, allowances, varied)


def write_tracers(record: RecordWriter, tracers: Tracers) -> None:
    """Store the foregrounds' tracers."""
    record["tracers/alm"], record["tracers/brightness"] = tracers.alm, tracers.brightness


def read_tracers(record: Record) -> Tracers:
    """Return what `write_tracers` stored."""
    return Tracers(**record.group("tracers"))


def write_cleaned(record: RecordWriter, method: str, cleaned: Cleaned, *, with_weights: bool) -> None:
    """Store one method's part of a scale."""
    record.details[method] = {"error": cleaned.error, "reason": cleaned.reason}
    arrays = {"responses": cleaned.responses, "mean_weights": cleaned.mean_weights, "chart": cleaned.chart}
    arrays["weights"] = cleaned.weights if with_weights else None
    arrays |= {f"alm/{name}": alm for name, alm in cleaned.alm.items()}
    for name, values in (arrays | {f"pivots/{name}": fit for name, fit in cleaned.pivots.items()}).items():
        if values is not None:
            record[f"{method}/{name}"] = values


def read_cleaned(record: Record, method: str, skip: tuple[str, ...] = ()) -> Cleaned:
    """Return what `write_cleaned` stored, but for the arrays whose names start with `skip`."""
    if record.details[method]["error"]:
        return Cleaned(**record.details[method])
    arrays = record.group(method, skip)
    alm, pivots = (within(arrays, group) for group in ("alm/", "pivots/"))
    optional: dict[str, Any] = {name: arrays.get(name) for name in ("responses", "weights", "chart")}
    return Cleaned(alm, mean_weights=arrays["mean_weights"], pivots=pivots, **optional, **record.details[method])


def write_moved(record: RecordWriter, moved: Sequence[Moved]) -> None:
    """Store the fits of local pivots."""
    record.details["errors"] = [fit.error for fit in moved]
    for index, fit in enumerate(moved):
        for group, arrays in {"corrections": fit.corrections, "parameters": fit.parameters}.items():
            for name, values in arrays.items():
                record[f"{index}/{group}/{name}"] = values


def read_moved(record: Record) -> list[Moved]:
    """Return what `write_moved` stored."""
    return [
        Moved({}, {}, error)
        if error
        else Moved(record.group(f"{index}/corrections"), record.group(f"{index}/parameters"))
        for index, error in enumerate(record.details["errors"])
    ]


def read_weights(record: Record, setup: Setup) -> Weights:
    """Return every scale's weights, from the file of the rule `weights`."""
    return [
        {key: read_cleaned(record, f"{key}/{scale}") for key in setup.solved}
        for scale in setup.analysis.needlets.scales
    ]


def write_levels(record: RecordWriter, levels: Mapping[float, Mapping[str, Array]]) -> None:
    """Store a likelihood's arrays at each a_lens."""
    record.details["a_lens"] = list(levels)
    for index, arrays in enumerate(levels.values()):
        for name, values in arrays.items():
            record[f"{index}/{name}"] = values


def read_level(path: Path, a_lens: float | None, array: str, place: str) -> dict[str, Array]:
    """Return what a likelihood saved at one level. None stands for any, if all are alike in one `array`.

    `place` says where such files lie.
    """
    if not path.is_file():
        raise CmilcError(f"{path} is not a file. Give {place} in a run's outdir.")
    with Record(path) as record:
        levels = {level: record.group(str(index)) for index, level in enumerate(record.details.get("a_lens", ()))}
    if array not in (first := next(iter(levels.values()), {})):
        raise CmilcError(f"{path} holds no likelihood of this kind. Give {place} in a run's outdir.")
    if a_lens is None and all(np.array_equal(level[array], first[array]) for level in levels.values()):
        return first
    if a_lens not in levels:
        raise CmilcError(f"{path} holds the delensing levels {list(levels)}. Set `a_lens` to one of them.")
    return levels[a_lens]


def write_method(record: RecordWriter, method: Candidate) -> None:
    """Store a tuned method."""
    record.details["method"] = list(map(asdict, method))


def read_method(record: Record) -> Candidate:
    """Return what `write_method` stored."""

    def moment(value: Any) -> str | TabulatedSed:
        return (
            value
            if isinstance(value, str)
            else TabulatedSed(value["name"], tuple(value["freq_ghz"]), tuple(value["sed_rj"]))
        )

    return tuple(
        Constraints(
            tuple(map(moment, scale["moments"])),
            tuple((moment(name), fraction) for name, fraction in scale["partial"]),
            Pivots(**scale["pivots"]),
            Domain(**scale["domain"]),
        )
        for scale in record.details["method"]
    )
