"""What each result depends on, as JSON. Its stamp is the hash of that, and its provenance is that itself.

The keys are spelt out here, and are never taken from the names in the code, so renaming a field leaves stored
results current. A new setting must be left out at its default, for the same reason.
"""

import os
from collections.abc import Collection, Iterable
from functools import cache
from typing import Any

from cmilc_hpc.config.plan import Dataset, Plan, Source
from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.io.map_file import MapFile
from cmilc_hpc.io.map_keywords import Overruling
from cmilc_hpc.io.numbered import Place
from cmilc_hpc.results.stamps import Sections, digest, table
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.channels import BeamTable, Channel
from cmilc_hpc.sky.cmb import Theory
from cmilc_hpc.sky.moments import CMB, Pivots, TabulatedSed, rule_for


def _file(file: MapFile) -> dict[str, Any]:
    found: dict[str, Any] = {"path": os.path.normpath(file.path), "frame": file.frame}
    found |= {"unit": file.unit and f"{file.unit.prefix} {file.unit.kind}".strip()}
    if file.kind == "alm":
        return found | {"extensions": list(file.hdus)}
    found |= {"ordering": file.ordering, "convention": file.convention, "columns": "+".join(file.column_names)}
    return found | _unless_default(part=file.part, rows=file.rows, second=file.second and _file(file.second))


def _unless_default(**settings: Any) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if value}


def _place(place: Place) -> dict[str, Any]:
    """The files' fingerprints are in each realisation's own stamp, and stand for their headers too."""
    request = place.request
    labels = {
        "unit": request.unit,
        "ordering": request.ordering,
        "frame": request.frame,
        "convention": request.convention,
    }
    return {
        "pattern": [[os.path.normpath(one.path), one.part, one.columns, one.index] for one in place.addresses],
        "labels": {key: [text, isinstance(text, Overruling)] for key, text in labels.items() if text},
        **_unless_default(columns=request.columns, rows=request.cube and sorted(request.cube.items())),
    }


def _source(source: Source | None) -> dict[str, Any] | None:
    if source is None:
        return None
    if source.place:
        return _place(source.place)
    return _file(source.file) | {"fingerprint": source.fingerprint} | _unless_default(apodise_deg=source.apodise_deg)


def _files(dataset: Dataset, key: str) -> dict[str, Any]:
    return {component: _source(source) for component, source in dataset.maps[key].items()}


def _optics(channel: Channel) -> dict[str, Any]:
    def tables(one: BeamTable) -> dict[str, Any]:
        return {"t": table(one.t), "e": table(one.e), "b": table(one.b)}

    band, beam = channel.band, channel.beam_table
    return {
        "band": {"freq_ghz": table(band.freq_ghz), "weight": table(band.weight), "nominal_ghz": band.nominal_ghz},
        "beam": tables(beam) if beam else channel.fwhm_arcmin,
        **_unless_default(transfer=channel.transfer_table and tables(channel.transfer_table)),
    }


def _observing(analysis: Analysis) -> dict[str, Any]:
    found = {"field": analysis.field, "lmax": analysis.lmax, "frame": analysis.frame, "double": analysis.double}
    return (
        found
        | {"iterations": analysis.iterations, "pixel_window": analysis.pixel_window}
        | _unless_default(both=analysis.both)
    )


def _galaxy(dataset: Dataset) -> dict[str, Any]:
    assert dataset.galaxy is not None
    settings, keys = dataset.galaxy.settings, sorted({*dataset.galaxy.keys} - {"foregrounds"})
    galaxy = {"model": settings.model, "origin": settings.origin} | {key: getattr(settings, key) for key in keys}
    return {"galaxy": galaxy, **dataset.pixels.parameters()}


def _constraints(scale: Constraints, channels: Collection[Channel]) -> dict[str, Any]:
    def moment(one: str | TabulatedSed) -> Any:
        if isinstance(one, str):
            return one
        found = {"name": one.name, "freq_ghz": table(one.freq_ghz), "sed_rj": table(one.sed_rj)}
        # Version 0.1.0 missed a line between a band's nodes.
        return found | _unless_default(sharp=any(rule_for(one, each.band) != each.band for each in channels))

    pivots, domain = scale.pivots, scale.domain
    cib = [pivots.beta_cib, pivots.temp_cib_k]
    return {
        **_unless_default(
            keep=scale.keep != CMB and moment(scale.keep),
            settings=dict(scale.settings),
            cib_pivots=cib != [Pivots.beta_cib, Pivots.temp_cib_k] and cib,
        ),
        "solver": scale.solver,
        "moments": list(map(moment, scale.moments)),
        "partial": [[moment(one), fraction] for one, fraction in scale.partial],
        "pivots": {"beta_sync": pivots.beta_sync, "beta_dust": pivots.beta_dust, "temp_dust_k": pivots.temp_dust_k},
        "domain": {"ilc_bias": domain.ilc_bias, "masked_weight": domain.masked_weight},
    }


class DatasetParameters:
    """The parameters of one dataset's results. Each method is named after the rule that makes them."""

    def __init__(self, plan: Plan, dataset: Dataset) -> None:
        self._plan, self._dataset = plan, dataset
        self._lender = dataset.lender and DatasetParameters(plan, dataset.lender)
        self._others = [DatasetParameters(plan, other) for other in dataset.others]
        self.of = cache(self._of)

    def _of(self, rule: str, key: str = "") -> Sections:
        """A job's files hold all the fields."""
        own = getattr(self, rule)(*[key] if key else [])
        return Sections.union([own, *(one.of(rule, key) for one in self._others)]) if self._others else own

    def _own(self, *label: str, **settings: Any) -> Sections:
        return Sections.of({f"{self._dataset.folder}/{self._dataset.group}{'/'.join(label)}": settings})

    def _all(self, rule: str, keys: Iterable[str]) -> Sections:
        return Sections.union(self.of(rule, key) for key in keys)

    def _sky(self) -> Sections:
        return self.of("foregrounds" if self._dataset.sky else "screen")

    def _fingerprints(self, numbers: Iterable[int]) -> dict[str, str]:
        found = self._dataset.fingerprints
        return {"files": digest([found[number] for number in numbers])} if found else {}

    def level(self) -> Sections:
        """Return what the masks take from the sky. In a suite, that is no one realisation's unless it must be."""
        dataset = self._dataset
        if self._lender:
            return self._lender.of("level") | (self.of("footprint") if dataset.reads_suite else self._sky())
        unused = dataset.reads_suite and dataset.level_rule == "screen" and dataset.masks and not dataset.further_masks
        return self.of("footprint" if unused else dataset.level_rule)

    def templates(self) -> Sections:
        galaxy = self._dataset.galaxy
        return self._own("templates", **_galaxy(self._dataset)) if galaxy and galaxy.downloads else Sections()

    def footprint(self) -> Sections:
        dataset = self._dataset
        frame, files = dataset.analysis.frame, {key: _source(one) for key, one in dataset.footprints.items()}
        settings = {"file": next(iter(files.values())) if dataset.shares_hits else files, "frame": frame}
        settings |= dataset.pixels.parameters() | _unless_default(
            patches=[one.pixels.parameters() | {"frame": one.frame} for one in dataset.patches],
            held_at=(nside := dataset.mask_nside) != dataset.nside and nside,
            # Version 0.1.0 let a footprint grow as it was rotated.
            trimmed=any(one.file.frame not in (None, frame) for one in dataset.hit_maps),
        )
        return self._own("footprint", **settings) if dataset.has_footprint else Sections()

    def foregrounds(self) -> Sections:
        dataset = self._dataset
        own = self._own(
            "foregrounds",
            **_galaxy(dataset) | _observing(dataset.analysis),
            channels={key: _optics(channel) for key, channel in dataset.channels.items()},
            files={
                key: {name: one for name, one in _files(dataset, key).items() if name == "foregrounds"}
                for key in dataset.channels
            },
            check_levels=dataset.check_levels,
        )
        return self.of("templates") | self.of("footprint") | own

    def simulate(self, key: str) -> Sections:
        dataset = self._dataset
        sky, channel = dataset.sky, dataset.channels[key]
        assert sky is not None
        files = {name: one for name, one in _files(dataset, key).items() if name != "foregrounds"}
        noise = {"name": channel.name, "depth_p_uk_arcmin": channel.depth_p_uk_arcmin}
        return self._sky() | self._own(
            *("simulate", key),
            sky={"r": sky.r, "seed": sky.seed, "lensing": sky.lensing, "splits": sky.splits},
            **_unless_default(
                split_count=sky.split_count > 2 and sky.split_count,
                files=files,
                split_weights=files and dataset.unequal_weights and dataset.split_weights,
            ),
            channel=noise | {"knee_ell": channel.knee_ell, "knee_slope": channel.knee_slope},
            theory=dataset.analysis.theory.digest,
        )

    def transform(self, key: str) -> Sections:
        dataset, analysis = self._dataset, self._dataset.analysis
        errors = dataset.channels[key].map_gain, dataset.channels[key].map_angle_deg
        return (self.of("simulate", key) if dataset.sky else self.of("footprint")) | self._own(
            *("transform", key),
            **_optics(dataset.channels[key]),
            analysis=_observing(analysis) | {"peaks": analysis.needlets.peaks, "fwhm_arcmin": analysis.fwhm_arcmin},
            files=None if dataset.sky else _files(dataset, key),
            **_unless_default(
                lmin=analysis.needlets.lmin,
                windows=analysis.needlets.parameters(),
                cut_on_grid=dataset.has_footprint
                and not dataset.sky
                and any(map(dataset.is_off_grid, dataset.origins(key).values())),
                split_weights=dataset.unequal_weights and not dataset.sky and dataset.split_weights,
            ),
            **({"map_errors": errors} if errors != (1, 0) and not dataset.sky else {}),
        )

    def screen(self) -> Sections:
        dataset = self._dataset
        theory = _unless_default(theory=dataset.analysis.theory != Theory() and dataset.analysis.theory.digest)
        own = self._own("screen", check_levels=dataset.check_levels, **theory, **self._fingerprints(dataset.screened))
        return self._all("transform", dataset.channels) | own

    def shared(self) -> Sections:
        return self._all("transform", self._dataset.channels) | self._own("shared")

    def mask(self) -> Sections:
        """The file also passes on the warnings of the dataset's own maps."""
        return self.of("estimators") | self._sky()

    def estimators(self) -> Sections:
        dataset, binning = self._dataset, self._dataset.binning
        masks = list(map(_source, dataset.masks))
        return self.of("level") | self._own(
            "mask",
            file=masks if len(masks) > 1 else next(iter(masks), None),
            binning={"lmin": binning.lmin, "lmax": binning.lmax, "delta_ell": binning.delta_ell},
            fwhm_arcmin=dataset.analysis.fwhm_arcmin,
            further_masks=list(dataset.further_masks),
            **_unless_default(lmin=dataset.analysis.needlets.lmin),
            theory=dataset.analysis.theory.digest,
        )

    def lensing_template(self) -> Sections:
        dataset = self._dataset
        analysis = _observing(dataset.analysis) | {"fwhm_arcmin": dataset.analysis.fwhm_arcmin}
        own = self._own("lensing_template", file=_source(dataset.lensing_template), analysis=analysis)
        return self.of("footprint") | own if dataset.lensing_template and not dataset.is_suite else Sections()

    def trace(self) -> Sections:
        inputs = self._all("transform", self._dataset.channels) | self.of("mask")
        return inputs | self._own("trace") if self._dataset.is_traced else Sections()

    def solve(self, scale: str) -> Sections:
        dataset = self._dataset
        channels = dataset.channels.values()
        methods = {key: _constraints(method.scales[int(scale)], channels) for key, method in dataset.methods.items()}
        inputs = self._all("transform", dataset.scale_channels[int(scale)]) | self._sky()
        inputs |= self._lender.of("weights") if self._lender else self.of("mask") if dataset.needs_mask else Sections()
        probed = dataset.is_probed and not (dataset.split_weights or dataset.keeps_weights)
        return inputs | self._own(
            *("solve", scale),
            methods=methods,
            **_unless_default(
                keeps_weights=dataset.keeps_weights,
                probed=probed,
                tracers={name: _source(one) for name, one in dataset.tracers.items()},
            ),
        )

    def weights(self) -> Sections:
        return self._all("solve", map(str, self._dataset.analysis.needlets.scales)) | self._own("weights")

    def recombine(self, key: str) -> Sections:
        """A method's result does not depend on the others that were solved with it."""
        dataset, method = self._dataset, self._dataset.methods[key]
        own = self._own(
            *("recombine", key),
            method={
                "name": method.name,
                "scales": [_constraints(one, dataset.channels.values()) for one in method.scales],
            },
            **_unless_default(
                probed=dataset.is_probed and not dataset.split_weights,
                stokes=dataset.stokes,
                tracer=_source(dataset.tracers.get(method.tracer or "")),
                weights_from=dataset.lender and dataset.lender.folder,
                suite=dataset.reads_suite and [dataset.check_levels, _source(dataset.lensing_template)],
            ),
        )
        inputs = self._all("transform", dataset.channels) | self.of("estimators")
        return inputs | own | (self._lender.of("recombine", key) if self._lender else Sections())

    def _realisations(self, numbers: range) -> dict[str, Any]:
        with_maps = sum(self._plan.keeps_maps(self._dataset, number) for number in numbers)
        return {"realisations": [numbers[0], numbers[-1]], "with_maps": with_maps} | self._fingerprints(numbers)

    def ensemble(self, batch: str) -> Sections:
        realisations = self._realisations(self._plan.batches(self._dataset)[int(batch)])
        levels = sorted(self._dataset.simulated_templates.values())
        own = self._own("ensemble", batch, **realisations, **({"lensing_templates": levels} if levels else {}))
        return self._all("recombine", self._dataset.methods) | self._before_a_batch() | own

    def _before_a_batch(self) -> Sections:
        shared = self.of("shared") if self._dataset.reads_suite else Sections()
        return self.of("mask") | shared | (self._lender.of("weights") if self._lender else Sections())

    ensemble_map = recombine

    def as_suite(self) -> Sections:
        """Return what the fits of another dataset take from this one."""
        dataset = self._dataset
        truth = {"true_r": dataset.true_r or 0, "lensing": dataset.fit_settings.lensing}
        own = self._own("as_suite", **self._realisations(dataset.numbers), **truth)
        return self._all("recombine", dataset.methods) | self.of("mask") | own

    def likelihood(self) -> Sections:
        dataset, settings = self._dataset, self._dataset.fit_settings
        inputs = (
            self._all("recombine", dataset.methods) | self.of("trace") | self.of("lensing_template") | self.of("mask")
        )
        inputs |= self.of("weights") if dataset.keeps_weights else Sections()
        if suite := self._plan.suite_of(dataset):
            inputs |= DatasetParameters(self._plan, suite).as_suite()
        return inputs | self._own(
            "likelihood",
            **self._realisations(dataset.numbers),
            name=dataset.name,
            **({} if dataset.sky or dataset.true_r is None else {"true_r": dataset.true_r}),
            methods=list(dataset.methods),
            likelihoods=dataset.likelihoods,
            a_lens=settings.a_lens,
            fit_lmax=dataset.fit_lmax,
            lensing=settings.lensing,
            marginalise_lensing=settings.marginalise_lensing,
            **({"lensing_template": settings.lensing_template} if settings.lensing_template else {}),
            # Tables that were made before there was a summary of an ensemble are made again, with it.
            **_unless_default(simulations=suite and suite.name, summarised=dataset.realisations > 1),
        )

    def tune(self) -> Sections:
        dataset = self._dataset
        numbers = [number for folder, number in self._plan.training_skies() if folder == dataset.folder]
        own = self._own(
            "tune",
            realisations=numbers,
            **self._fingerprints(numbers),
            methods=list(dataset.methods),
            a_lens=dataset.fit_settings.a_lens[0],
            fit_lmax=dataset.fit_lmax,
        )
        return self._all("recombine", dataset.methods) | own


def run_parameters(plan: Plan, datasets: Iterable[DatasetParameters], rule: str) -> Sections:
    """Return the parameters of `summary`, `report` or `tune`, which take in every dataset."""
    own = {"datasets": list(plan.datasets)} | ({"notes": list(plan.notes)} if rule == "report" else {})
    return Sections.union(one.of("tune" if rule == "tune" else "likelihood") for one in datasets) | Sections.of(
        {rule: own}
    )
