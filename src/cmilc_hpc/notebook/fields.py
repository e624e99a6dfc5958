"""One field of maps in memory, as the pipeline's driver sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.scale import Scale
from cmilc_hpc.notebook.arguments import channel_inputs
from cmilc_hpc.pipeline import inputs
from cmilc_hpc.pipeline.cleaning import Weights, make_scales
from cmilc_hpc.pipeline.driver import Realisation
from cmilc_hpc.pipeline.inputs import Transforms
from cmilc_hpc.pipeline.masks import choose_mask, make_footprint, make_masks, patch_warnings
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.pipeline.sources import take_off
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.spectra import footprints, masks
from cmilc_hpc.spectra.bandpowers import Masks
from cmilc_hpc.spectra.footprints import Footprint
from cmilc_hpc.sphere.healpix import Healpix


@dataclass
class Field:
    """What the user gave for one field, and what follows from it. The mask is made only when it is needed.

    `rows` has each channel's place in the user's arrays, and `regions` any `mask` and `footprint`. Warnings are added
    to `notes` as they arise. `screened` is there once the maps have been `read`.
    """

    setup: Setup
    rows: Mapping[str, int]
    regions: Mapping[str, Array]
    tracers: Mapping[str, tuple[Origin, Array]]
    notes: list[str]
    weights: Weights | None = None
    screened: inputs.ScreenedMaps = field(init=False)

    def _region(self, name: str) -> tuple[Origin, Array]:
        return Origin(f"`{name}`", Healpix.of(self.regions[name])), self.regions[name]

    @cached_property
    def footprint(self) -> Footprint | None:
        """Return the user's footprint, if there is one."""
        if "footprint" not in self.regions:
            return None
        origin, values = self._region("footprint")
        return make_footprint(self.setup, [footprints.hit_map(values, origin, None, self.setup.mask_nside)])

    @property
    def hits(self) -> Array | None:
        """Return the footprint's hit map."""
        return self.footprint.hits if self.footprint else None

    @cached_property
    def _mask(self) -> Array:
        given = [masks.UserMask(*self._region("mask"))] if "mask" in self.regions else []
        mask, notes = choose_mask(self.setup, self.screened, self.hits, given, self.setup.pixels.resolution)
        self.notes += notes
        return mask

    @cached_property
    def masks(self) -> Masks:
        """Return the estimators of the mask."""
        estimators, notes = make_masks(self.setup, self._mask, self.screened.level, self.hits, self.screened.sources)
        self.notes += [*notes, *patch_warnings(self.setup, self.hits)]
        return estimators

    @cached_property
    def scales(self) -> list[Scale]:
        """Return the needlet scales."""
        needs_mask = self.weights is None and any(method.needs_mask for method in self.setup.methods.values())
        return make_scales(self.setup, self.footprint, masks.preview(self._mask) if needs_mask else None, self.tracers)

    def read(self, maps: Mapping[str, Array], transforms: Transforms | None, intensity: Array | None) -> Realisation:
        """Transform and check the user's `maps`, which are by component. `intensity` has any I of each channel."""
        sources = {key: channel_inputs(self.setup, key, self.rows[key], maps) for key in self.setup.channels}
        channels, samples = inputs.prepare_channels(self.setup, sources, self.hits, transforms=transforms)
        origins = [source.origins for source in sources.values()]

        def temperature(key: str) -> tuple[Origin, Array] | None:
            if intensity is None:
                return None
            source = channel_inputs(self.setup, key, self.rows[key], {"total": intensity})
            return source.origins["total"], source.read("total")

        self.screened = inputs.screen(self.setup, origins, samples, self.hits, temperature)
        self.notes += self.screened.warnings
        take_off(self.setup, self.screened.sources, channels)
        return Realisation(channels)

    def with_weights(self, weights: Weights) -> "Field":
        """Return the field of other maps, of one component, that are cleaned with these weights under the same mask."""
        setup = replace(self.setup, components=("total",), split_weights=(), missing_splits={}, robust=None)
        other = replace(self, setup=setup, weights=weights)
        other.screened = replace(self.screened, inspection=replace(self.screened.inspection, faults=()))
        return other

    def read_unchecked(self, maps: Array, transforms: Transforms | None) -> Realisation:
        """Transform maps that need not be a sky."""
        channels = {}
        for key, row in self.rows.items():
            source = channel_inputs(self.setup, key, row, {"maps": maps})
            alm, seen = inputs.prepare_map(self.setup, key, "maps", source, self.hits, transforms)
            channels[key] = {"total": alm}
            if holes := len(seen.holes):
                self.notes.append(
                    f"{source.origins['maps'].label} has {holes} missing or wild pixels. They were filled."
                )
        take_off(self.setup, self.screened.sources, channels)
        return Realisation(channels)
