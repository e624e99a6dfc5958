"""How a stamp spells the files, channels and methods that a result depends on, as JSON.

The keys are spelt out, here and in each stage's `settings`, and are never taken from the names in the code. So renaming
a field leaves stored results current. A new setting must be left out at its default, for the same reason.
"""

import os
from collections.abc import Collection, Iterable
from typing import Any

from cmilc_hpc.config.plan import Dataset, Plan, Source
from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.io.map_file import MapFile
from cmilc_hpc.io.map_keywords import Overruling
from cmilc_hpc.io.numbered import Place
from cmilc_hpc.results.stamps import digest, table
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.channels import BeamTable, Channel
from cmilc_hpc.sky.moments import CMB, Pivots, TabulatedSed, rule_for


def unless_default(**settings: Any) -> dict[str, Any]:
    """Return the settings that are not false, zero or empty."""
    return {key: value for key, value in settings.items() if value}


def _of_file(file: MapFile) -> dict[str, Any]:
    settings: dict[str, Any] = {"path": os.path.normpath(file.path), "frame": file.frame}
    settings |= {"unit": file.unit and f"{file.unit.prefix} {file.unit.kind}".strip()}
    if file.kind == "alm":
        return settings | {"extensions": list(file.hdus)}
    settings |= {"ordering": file.ordering, "convention": file.convention, "columns": "+".join(file.column_names)}
    return settings | unless_default(part=file.part, rows=file.rows, second=file.second and _of_file(file.second))


def _of_place(place: Place) -> dict[str, Any]:
    """The files' fingerprints are in each realisation's own stamp, and stand for their headers too."""
    request = place.request
    labels = {
        "unit": request.unit,
        "ordering": request.ordering,
        "frame": request.frame,
        "convention": request.convention,
    }
    return {
        "pattern": [[os.path.normpath(part.path), part.part, part.columns, part.index] for part in place.addresses],
        "labels": {key: [text, isinstance(text, Overruling)] for key, text in labels.items() if text},
        **unless_default(columns=request.columns, rows=request.cube and sorted(request.cube.items())),
    }


def of_source(source: Source | None) -> dict[str, Any] | None:
    """Return which input is read, and how."""
    if source is None:
        return None
    if source.place:
        return _of_place(source.place)
    return _of_file(source.file) | {"fingerprint": source.fingerprint} | unless_default(apodise_deg=source.apodise_deg)


def of_maps(dataset: Dataset, key: str) -> dict[str, Any]:
    """Return the input of each component of a channel."""
    return {component: of_source(source) for component, source in dataset.maps[key].items()}


def of_optics(channel: Channel) -> dict[str, Any]:
    """Return a channel's band, its beam and any filter."""

    def by_field(tables: BeamTable) -> dict[str, Any]:
        return {"t": table(tables.t), "e": table(tables.e), "b": table(tables.b)}

    band, beam = channel.band, channel.beam_table
    return {
        "band": {"freq_ghz": table(band.freq_ghz), "weight": table(band.weight), "nominal_ghz": band.nominal_ghz},
        "beam": by_field(beam) if beam else channel.fwhm_arcmin,
        **unless_default(transfer=channel.transfer_table and by_field(channel.transfer_table)),
        **unless_default(matrix=channel.matrix and [os.path.normpath(channel.matrix.path), channel.matrix.fingerprint]),
    }


def of_errors(dataset: Dataset) -> dict[str, Any]:
    """Return the uncertainties of each channel whose calibration has any."""
    return {key: channel.errors for key, channel in dataset.channels.items() if any(channel.errors)}


def of_transforms(analysis: Analysis) -> dict[str, Any]:
    """Return how a map is taken to harmonics."""
    return {
        "field": analysis.field,
        "lmax": analysis.lmax,
        "frame": analysis.frame,
        "double": analysis.double,
        "iterations": analysis.iterations,
        "pixel_window": analysis.pixel_window,
        **unless_default(both=analysis.both),
    }


def of_pivots(pivots: Pivots) -> dict[str, float]:
    """Return the pivots of the Galaxy's foregrounds."""
    return {"beta_sync": pivots.beta_sync, "beta_dust": pivots.beta_dust, "temp_dust_k": pivots.temp_dust_k}


def of_constraints(scale: Constraints, channels: Collection[Channel]) -> dict[str, Any]:
    """Return what a method does in one scale."""

    def of_moment(moment: str | TabulatedSed) -> Any:
        if isinstance(moment, str):
            return moment
        tabulated = {"name": moment.name, "freq_ghz": table(moment.freq_ghz), "sed_rj": table(moment.sed_rj)}
        # Version 0.1.0 missed a line between a band's nodes.
        return tabulated | unless_default(sharp=any(rule_for(moment, each.band) != each.band for each in channels))

    pivots, domain = scale.pivots, scale.domain
    cib = [pivots.beta_cib, pivots.temp_cib_k]
    return {
        **unless_default(
            keep=scale.keep != CMB and of_moment(scale.keep),
            settings=dict(scale.settings),
            local_pivots=scale.local_pivots,
            cib_pivots=cib != [Pivots.beta_cib, Pivots.temp_cib_k] and cib,
        ),
        "solver": scale.solver,
        "moments": list(map(of_moment, scale.moments)),
        "partial": [[of_moment(moment), fraction] for moment, fraction in scale.partial],
        "pivots": of_pivots(pivots),
        "domain": {"ilc_bias": domain.ilc_bias, "masked_weight": domain.masked_weight},
    }


def of_suite_files(dataset: Dataset, numbers: Iterable[int]) -> dict[str, str]:
    """Return the fingerprint of some realisations' own files, if they have any."""
    return {"files": digest([dataset.fingerprints[number] for number in numbers])} if dataset.fingerprints else {}


def of_realisations(plan: Plan, dataset: Dataset, numbers: range) -> dict[str, Any]:
    """Return which realisations are run, how many of them keep their maps, and their files."""
    with_maps = sum(plan.keeps_maps(dataset, number) for number in numbers)
    return {"realisations": [numbers[0], numbers[-1]], "with_maps": with_maps} | of_suite_files(dataset, numbers)
