"""The one way from a realisation's channels to each method's spectra.

    channels → needlet maps → solve → recombine → complete
        ├────→ move ────────────┘                    │
        ├────→ trace ────────────────────────────────┘
        └────→ robust

An ensemble and `separate` run it whole, with `clean` and then `measure`. A rule of the workflow runs one of the parts
that those two call, and passes its result on in a file.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Protocol

import numpy as np

from cmilc_hpc.common import Array, CmilcError, Communicator
from cmilc_hpc.ilc.cleaning import clean_scale
from cmilc_hpc.ilc.maps import STOKES
from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.ilc.scale import Cleaned, Reader, Scale
from cmilc_hpc.pipeline.cleaning import Weights, add_up, failure, needlet_maps, ring_reader
from cmilc_hpc.pipeline.local_pivots import Moved, move_to_pivots, moved_reader, polarisation_of
from cmilc_hpc.pipeline.measuring import KnownCmb, MethodMeasurement
from cmilc_hpc.pipeline.robust import RobustMeasurement
from cmilc_hpc.pipeline.setup import FIT_NOISE, POLARISATION, Components, Setup
from cmilc_hpc.sky.moments import Pivots
from cmilc_hpc.spectra.bandpowers import OWN_LEVELS, Map, MaskedMaps, Masks, Spectra
from cmilc_hpc.spectra.broad_bands import BroadBands
from cmilc_hpc.spectra.footprints import Footprint
from cmilc_hpc.spectra.templates import NO_TEMPLATE, Subtracted, Subtraction
from cmilc_hpc.spectra.tracers import Tracers, find_tracers, traced_lmax
from cmilc_hpc.sphere import sht


class Field(Protocol):
    """What all the realisations of one field share. The driver asks for each of these only when it needs it."""

    @property
    def setup(self) -> Setup:
        """The channels, the methods and how they are analysed."""

    @property
    def scales(self) -> Sequence[Scale]:
        """The needlet scales."""

    @property
    def footprint(self) -> Footprint | None:
        """The sky that the channels see, unless that is all of it."""

    @property
    def weights(self) -> Weights | None:
        """The weights to apply, if they were found on other maps."""

    @property
    def masks(self) -> Masks:
        """The estimators of the bandpowers."""


@dataclass(frozen=True)
class Realisation:
    """One field of one sky: the components of its `channels` at the output beam, and its lensing templates by name.

    The `shared` components are the same in every realisation. A `cmb` is known only where each channel's total is
    exactly that, its foregrounds and its noise. `notes` are the labels of slight faults in its files, and
    `levels` those of the allowances that were measured on them.
    """

    channels: dict[str, Components]
    lensing_templates: Mapping[str, Array] = field(default_factory=dict)
    shared: Collection[str] = ()
    cmb: Array | None = None
    notes: tuple[str, ...] = ()
    levels: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class CleanedRealisation:
    """Each solved method's cleaned `scales`, and what is left of the `realisation`: what is still needed of it."""

    scales: dict[str, list[Cleaned]]
    realisation: Realisation


Templates = tuple[Tracers, Mapping[str, Array]]
"""What is taken off a realisation's cleaned maps: the foregrounds' tracers, and the lensing templates by name."""


class Driver:
    """Runs the realisations of one dataset. `fields` starts with the main one, from which r is measured."""

    def __init__(self, fields: Mapping[str, Field]) -> None:
        self.fields = fields
        self.main_field = next(iter(fields))
        self.setup = fields[self.main_field].setup
        self._shared_needlets: dict[tuple[str, str, int], Array] = {}

    # The whole way, in memory.

    def clean(self, read: Callable[[str], Realisation], methods: Iterable[str]) -> dict[str, CleanedRealisation]:
        """Clean each field with some methods, and with any that their spectra involve. `read` gives a field's sky."""
        mapped = (key for key in (*methods, *self.setup.crossed_methods) if key in self.setup.methods)
        needed = (part for key in mapped for part in self.setup.parts_of(key))
        solved = list(dict.fromkeys(needed))
        return {name: self._clean_field(name, read(name), solved) for name in self.fields}

    def _clean_field(self, name: str, realisation: Realisation, methods: Sequence[str]) -> CleanedRealisation:
        setup, channels = self.fields[name].setup, realisation.channels
        components = setup.components
        if realisation.cmb is not None:  # The cleaned noise follows from the rest, so it is neither held nor cleaned.
            components = tuple(component for component in components if component != "noise")
            for channel in channels.values():
                channel.pop("noise", None)
        scales: dict[str, list[Cleaned]] = {key: [] for key in methods}
        moved = self.move(name, channels, methods)
        # The last scale needs the most memory, so it goes before the others' results are held.
        for scale in reversed(setup.analysis.needlets.scales) if methods else ():
            read = ring_reader(partial(self.needlet_maps, name, realisation, scale=scale))
            for key, cleaned in self.solve(name, scale, methods, read, Communicator(), moved, components):
                scales[key].insert(0, cleaned)
        lmax, halves = traced_lmax(setup.binning), setup.halves if setup.is_traced else ()
        traced = {
            key: {half: sht.resize(setup.analysis.own(channel[half]), lmax) for half in halves}
            for key, channel in channels.items()
        }
        for key, kept in traced.items() if setup.robust else ():
            kept |= {POLARISATION + name: channels[key][POLARISATION + name] for name in setup.split_components}
        return CleanedRealisation(scales, replace(realisation, channels=traced))

    def measure(
        self, cleaned: Mapping[str, CleanedRealisation], methods: Iterable[str]
    ) -> Iterator[tuple[str, Spectra]]:
        """Yield the whole result of some of the cleaned methods, one at a time so that memory stays low."""
        main = cleaned[self.main_field].realisation
        notes = tuple(dict.fromkeys(note for sky in cleaned.values() for note in sky.realisation.notes))
        known = {
            name: KnownCmb(cmb, self.fields[name].masks.estimators["full"].masked(cmb))
            for name, sky in cleaned.items()
            if (cmb := sky.realisation.cmb) is not None
        }

        def templates() -> Templates:
            return self.trace(lambda key, half, _: main.channels[key][half]), main.lensing_templates

        def scales(name: str, part: str) -> list[Cleaned]:
            return cleaned[name].scales[part]

        def result(key: str) -> Spectra:
            if key in self.setup.methods:
                spectra = self.recombine(key, scales, known)
            else:
                spectra = self.robust(main.channels, main.lensing_templates)
            levels = {OWN_LEVELS + name: values for name, values in main.levels.items()}
            return replace(spectra, arrays=spectra.arrays | levels, notes=notes)

        results = ((key, result(key)) for key in methods)
        return self.complete(results, partial(self.alm, cleaned), templates, main.lensing_templates)

    def alm(self, cleaned: Mapping[str, CleanedRealisation], wanted: Map) -> Array | None:
        """Return a map of one of the cleaned methods, or None if that failed."""
        setup, sky = self.fields[wanted.field].setup, cleaned[wanted.field]
        parts = [sky.scales[part] for part in setup.parts_of(wanted.method)]
        if any(map(failure, parts)):
            return None
        return np.mean([add_up(setup, scales, wanted.component, sky.realisation.cmb) for scales in parts], axis=0)

    # The parts.

    def needlet_maps(self, name: str, realisation: Realisation, component: str, scale: int) -> Array:
        """Return one scale of a field's component in all its channels. A shared component is transformed only once."""
        transform = partial(needlet_maps, self.fields[name].setup, realisation.channels, component, scale)
        if component.removeprefix(STOKES) not in realisation.shared:
            return transform()
        if (name, component, scale) not in self._shared_needlets:
            self._shared_needlets[name, component, scale] = transform()
        return self._shared_needlets[name, component, scale]

    def move(self, name: str, channels: Mapping[str, Components], methods: Iterable[str]) -> dict[Pivots, Moved]:
        """Fit the local pivots that some solved methods need, from the `POLARISATION` of a field's channels."""
        field, solved = self.fields[name], self.fields[name].setup.solved
        wanted = dict.fromkeys(scale.pivots for key in methods for scale in solved[key].scales if scale.local_pivots)
        held = (part for part in field.setup.components if POLARISATION + part in next(iter(channels.values())))
        polarisation = polarisation_of(field.setup, channels, held) if wanted else {}
        return {pivots: move_to_pivots(field.setup, polarisation, pivots, field.footprint) for pivots in wanted}

    def solve(
        self,
        name: str,
        scale: int,
        methods: Iterable[str],
        read: Reader,
        comm: Communicator,
        moved: Mapping[Pivots, Moved] | None = None,
        components: Sequence[str] = (),
    ) -> Iterator[tuple[str, Cleaned]]:
        """Find some methods' weights in one scale of a field, and apply them to `components`, by default all.

        The methods with local pivots see the maps as they are `moved`, in the scales that those reach.
        """
        setup = self.fields[name].setup
        is_reached = bool(moved) and scale in setup.analysis.needlets.reaching(setup.pivots_lmax)
        components = components or setup.components
        groups: dict[Pivots | None, dict[str, Constraints]] = {}
        for key in methods:
            constraints = setup.solved[key].scales[scale]
            common_pivots = constraints.pivots if constraints.local_pivots and is_reached else None
            groups.setdefault(common_pivots, {})[key] = constraints
        for pivots, group in groups.items():
            if pivots is None:
                yield from self._clean_scale(name, scale, group, read, comm, components)
            elif (fit := (moved or {})[pivots]).error:
                yield from ((key, Cleaned(error=fit.error)) for key in group)
            else:
                with_fit = [*components, *{FIT_NOISE} & fit.corrections.keys()]
                local = self._clean_scale(name, scale, group, moved_reader(setup, fit, scale, read), comm, with_fit)
                yield from ((key, replace(cleaned, pivots={} if scale else fit.parameters)) for key, cleaned in local)

    def _clean_scale(
        self,
        name: str,
        scale: int,
        methods: Mapping[str, Constraints],
        read: Reader,
        comm: Communicator,
        components: Sequence[str],
    ) -> Iterator[tuple[str, Cleaned]]:
        field = self.fields[name]
        given = field.weights[scale] if field.weights else None
        try:
            yield from clean_scale(
                field.scales[scale], methods, components, read, comm, probed=field.setup.is_probed, given=given
            )
        except CmilcError as error:
            message = f"scale {scale}: {error}"
            if field.scales[scale].coverage:
                message += " Or the footprint is too small for this scale: raise the next peak."
            raise CmilcError(message) from None

    def trace(self, alm: Callable[[str, str, int], Array]) -> Tracers:
        """Return the foregrounds' tracers. `alm` gives a channel's component at the output beam, up to a band limit."""
        setup, lmax = self.setup, traced_lmax(self.setup.binning)
        keys = setup.channels_resolving(lmax)
        halves = np.array([[alm(key, half, lmax) for key in keys] for half in setup.halves])
        return find_tracers(halves, self._masks[self.main_field].estimators["full"].master, setup.binning.lmin)

    def robust(self, channels: Mapping[str, Components], lensing_templates: Mapping[str, Array]) -> Spectra:
        """Return the result of the method `robust`, from the `POLARISATION` of the main field's channels."""
        return self._robust.measure(channels, lensing_templates)

    def recombine(
        self, key: str, scales: Callable[[str, str], Sequence[Cleaned]], cmb: Mapping[str, KnownCmb] | None = None
    ) -> Spectra:
        """Add up a method's scales, and measure its spectra. `scales` gives those of a field and a solved method."""
        parts = [{name: scales(name, part) for name in self.fields} for part in self.setup.parts_of(key)]
        for name, cleaned in (item for by_field in parts for item in by_field.items()):
            if error := failure(cleaned):
                return Spectra(error=error if name == self.main_field else f"{error} (in the field {name})")
        spectra, allowances = self._measurement.measure(parts, cmb or {}), self._masks[self.main_field].allowances
        return replace(
            spectra, arrays=spectra.arrays | {OWN_LEVELS + name: each.levels for name, each in allowances.items()}
        )

    def complete(
        self,
        results: Iterable[tuple[str, Spectra]],
        alm: Callable[[Map], Array | None],
        templates: Callable[[], Templates | None],
        lensing_names: Collection[str],
    ) -> Iterator[tuple[str, Spectra]]:
        """Add to each method's result what it lacks of the spectra and the templates that the likelihoods name.

        `alm` gives any method's map, or None if that method failed. `templates` is asked only if some are lacking, and
        gives None if they are not to be had.
        """
        setup = self.setup

        @cache
        def subtraction() -> Subtraction | None:
            given = templates()
            return None if given is None else Subtraction(self._masks[self.main_field], self._broad_bands, *given)

        for key, spectra in results:
            if not spectra.error and setup.reported[key].keeps_cmb:
                maps = partial(self._map, key, spectra, alm)
                spectra = self._with_named_spectra(spectra, maps)
                subtracted = all(Subtracted.is_in(spectra, name) for name in (NO_TEMPLATE, *lensing_names))
                if setup.is_traced and not subtracted and (subtract := subtraction()):
                    spectra = subtract.measure(spectra, *(maps(Map(half)) for half in setup.halves))
            yield key, spectra

    def _map(self, key: str, spectra: Spectra, alm: Callable[[Map], Array | None], wanted: Map) -> Array:
        """Return a map for the method `key`. That of a method that failed is NaN, and so are its spectra."""
        values = None if wanted.method else spectra.of_field(wanted.field).arrays.get(f"alm/{wanted.component}")
        if values is None:
            values = alm(replace(wanted, method=wanted.method or key))
        if values is None:
            values = np.full(sht.alm_size(self.setup.analysis.lmax), np.nan, self.setup.analysis.complex)
        return values

    def _with_named_spectra(self, spectra: Spectra, alm: Callable[[Map], Array]) -> Spectra:
        lacking = [spectrum for spectrum in self.setup.named_spectra if spectrum not in spectra]
        needed = {side for spectrum in lacking for side in (spectrum.first, spectrum.second)}
        maps = MaskedMaps(self._masks, {side: alm(side) for side in needed})
        measured = {spectrum.array_name(self.main_field): maps.bandpowers(spectrum) for spectrum in lacking}
        return replace(spectra, arrays=spectra.arrays | measured)

    @cached_property
    def _masks(self) -> dict[str, Masks]:
        return {name: field.masks for name, field in self.fields.items()}

    @cached_property
    def _measurement(self) -> MethodMeasurement:
        return MethodMeasurement({name: field.setup for name, field in self.fields.items()}, self._masks)

    @cached_property
    def _robust(self) -> RobustMeasurement:
        return RobustMeasurement(self.setup, self._masks[self.main_field], self.fields[self.main_field].footprint)

    @cached_property
    def _broad_bands(self) -> BroadBands:
        master = self._masks[self.main_field].estimators["full"].master
        return BroadBands(self.setup.binning, self.setup.analysis.output_beam(), master)
