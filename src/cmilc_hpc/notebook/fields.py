"""One field of maps in memory, through the stages that the workflow's rules run one at a time."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

from cmilc_hpc import pipeline
from cmilc_hpc.checks.masks import patch_warnings
from cmilc_hpc.checks.observing import observe_template
from cmilc_hpc.common import Array
from cmilc_hpc.notebook.arguments import channel_sources
from cmilc_hpc.pipeline import Setup, Spectrometer, Transforms
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.spectra import footprints, masks
from cmilc_hpc.spectra.bandpowers import Masks, Spectra
from cmilc_hpc.spectra.broad_bands import BroadBands
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.spectra.templates import Subtraction
from cmilc_hpc.spectra.tracers import traced_lmax
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix


class Field:
    """Cleans a field at once, and measures it on request. `rows` has each channel's place in the user's arrays.

    `weights` holds any `mask` and `footprint`. Warnings are added to `notes` as they arise.
    """

    def __init__(self, setup: Setup, rows: Mapping[str, int], weights: Mapping[str, Array], notes: list[str]) -> None:
        self.setup, self.rows, self._notes, self.footprint = setup, rows, notes, None
        given = {name: (Origin(f"`{name}`", Healpix.of(values)), values) for name, values in weights.items()}
        self._masks = [masks.UserMask(*given["mask"])] if "mask" in given else []
        if "footprint" in given:
            origin, values = given["footprint"]
            self.footprint = pipeline.make_footprint(
                setup, [footprints.hit_map(values, origin, None, setup.mask_nside)]
            )
        self.hits = self.footprint.hits if self.footprint else None

    def clean(
        self,
        inputs: Mapping[str, Array],
        tracers: Mapping[str, tuple[Origin, Array]],
        binning: Binning,
        transforms: Transforms | None,
    ) -> None:
        """Transform, check and clean the maps. Of the channels, only what `measure` needs is kept."""
        setup = self.setup
        sources = {key: channel_sources(setup, key, self.rows[key], inputs) for key in setup.channels}
        found = {
            key: pipeline.prepare_channel(setup, key, *one, self.hits, transforms=transforms)
            for key, one in sources.items()
        }
        channels, samples = {key: one[0] for key, one in found.items()}, [one[1] for one in found.values()]
        self.survey = pipeline.screen(setup, [origins for origins, _ in sources.values()], samples, self.hits)
        self._notes += self.survey.warnings
        self._low_ell = {
            (key, half): sht.resize(setup.analysis.own(held[half]), traced_lmax(binning))
            for key, held in channels.items()
            for half in setup.halves * setup.is_traced
        }
        preview = masks.preview(self._mask) if any(one.needs_mask for one in setup.methods.values()) else None
        scales = pipeline.make_scales(setup, self.footprint, preview, tracers)
        self.solved = pipeline.solve_all(setup, scales, setup.methods, partial(pipeline.needlet_maps, setup, channels))

    def applied(self, values: Array, transforms: Transforms | None, notes: list[str]) -> "Field":
        """Return the field of other maps under the same weights. They need not be a sky, and so are not checked."""
        other, channels = copy.copy(self), {}
        setup = other.setup = replace(self.setup, components=("total",), split_weights=())
        for key, row in self.rows.items():
            origins, read = channel_sources(setup, key, row, {"maps": values})
            alm, seen = pipeline.prepare_map(setup, key, "maps", origins["maps"], read, self.hits, transforms)
            channels[key] = {"total": alm}
            notes += [
                f"{origins['maps'].label} has {len(seen.holes)} missing or wild pixels. They were filled."
            ] * bool(len(seen.holes))
        weights = [{key: parts[j] for key, parts in self.solved.items()} for j in setup.analysis.needlets.scales]
        scales, maps = pipeline.make_scales(setup, None, None), partial(pipeline.needlet_maps, setup, channels)
        other.solved = pipeline.solve_all(setup, scales, setup.methods, maps, weights)
        other.survey = replace(self.survey, inspection=replace(self.survey.inspection, faults=()))
        return other

    @cached_property
    def _mask(self) -> Array:
        mask, notes = pipeline.choose_mask(
            self.setup, self.survey, self.hits, self._masks, self.setup.pixels.resolution
        )
        self._notes += notes
        return mask

    def estimators(self, binning: Binning) -> Masks:
        """Return those of the mask."""
        made, notes = pipeline.make_masks(self.setup, self._mask, self.survey.level, self.hits, binning)
        self._notes += notes
        if self.hits is not None:
            counts = [len(keys) for keys in self.setup.scale_channels]
            self._notes += patch_warnings(self.hits, self.setup.analysis.needlets, counts, binning.lmin)
        return made

    def measure(self, made: Masks, binning: Binning, template: Array | None) -> dict[str, Spectra]:
        """Return each method's spectra, with what the likelihoods need of the tracers and of a lensing `template`."""
        setup, spectrometer = self.setup, Spectrometer(self.setup, made.estimators)
        results = {key: spectrometer.measure(parts) for key, parts in self.solved.items()}
        if not setup.is_traced:
            return results
        templates = {}
        if template is not None:
            origin = Origin("`lensing_template`", Healpix.of(template))
            templates["file"] = observe_template(
                template.astype(setup.analysis.real), origin, setup.analysis, self.hits
            )
        tracers = pipeline.trace(setup, made, binning, lambda key, half, _: self._low_ell[key, half])
        bands = BroadBands(binning, setup.analysis.output_beam(), made.estimators["full"].master)
        subtraction = Subtraction(made, bands, tracers, templates)
        for key, one in results.items():
            if setup.methods[key].keeps_cmb and not one.error:
                results[key] = subtraction.measure(one, *(one.arrays[f"alm/{half}"] for half in setup.halves))
        return results
