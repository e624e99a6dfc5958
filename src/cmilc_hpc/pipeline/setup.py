"""What is known of a dataset before any map is read."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.maps import STOKES
from cmilc_hpc.ilc.methods import ROBUST, Method
from cmilc_hpc.ilc.solvers import traits_of
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.sky.moments import Pivots
from cmilc_hpc.sky.splits import DIFFERENCES
from cmilc_hpc.spectra.bandpowers import Map, Spectrum
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.spectra.tracers import traced_lmax
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.needlets import Needlets
from cmilc_hpc.sphere.pixelisation import Pixelisation
from cmilc_hpc.sphere.scan_filter import ObservationMatrix

Components = dict[str, Array]
"""One array for each component, such as `total`, `foregrounds` and `noise`."""
# A component of methods with local pivots: the first difference of what the splits' fits make of the foregrounds.
FIT_NOISE = "fit_noise"
# Before a component's name, this stands for its E and B modes, (2, coefficient), on the large scales that tell of r.
POLARISATION = "E+B/"
# Their band limit leaves room for `traced_lmax` even where the first bin starts at l = 66. It is within CHECKED_LMAX.
POLARISATION_LMAX = 192


@dataclass(frozen=True)
class Setup:
    """What is known of one field of a dataset before any map is read.

    `channels` is in order of frequency, and `scale_channels` has the keys of those in each scale. `pixels` are those
    of the cleaned maps. `components` starts with `total`. Splits are held as their mean and their differences.
    `fields` are all those that the dataset cleans, from the main one on, which the tables and the report describe.
    `missing_splits` has the indices of the splits that a channel lacks, if any: see `spread_differences`.
    `robust` has no map, and so is not among the `methods`. An `fsky` asks for the default mask, of that share.
    With `stability`, `robust` runs its standard variations.
    """

    analysis: Analysis
    pixels: Pixelisation
    channels: dict[str, Channel]
    scale_channels: tuple[tuple[str, ...], ...]
    methods: dict[str, Method]
    components: tuple[str, ...]
    fields: tuple[str, ...]
    binning: Binning
    check_levels: bool
    split_weights: tuple[float, ...] = field(default=(), kw_only=True)
    missing_splits: dict[str, tuple[int, ...]] = field(default_factory=dict, kw_only=True)
    keeps_weights: bool = field(default=False, kw_only=True)
    fsky: float | None = field(default=None, kw_only=True)
    robust: Method | None = field(default=None, kw_only=True)
    stability: bool = field(default=False, kw_only=True)

    def with_methods(self, methods: dict[str, Method]) -> Self:
        """Return the set-up with these methods, and with E and B in its channels if any acts on Q and U."""
        both = any(traits_of(part).maps.polarised for method in methods.values() for part in method.parts)
        return replace(self, methods=methods, analysis=replace(self.analysis, both=both))

    @property
    def reported(self) -> dict[str, Method]:
        """Return by key all that has a result in each realisation: the `methods`, and any `robust`."""
        return self.methods | ({ROBUST: self.robust} if self.robust else {})

    @property
    def has_result(self) -> bool:
        """Say whether the whole of `robust` is run, and not only its null tests."""
        return self.robust is not None and self.robust.name == ROBUST

    def parts_of(self, key: str) -> dict[str, Method]:
        """Return by key the methods whose weights one method needs. One that is not listed goes by its name."""
        keys = {method.name: listed for listed, method in self.methods.items()}
        return {keys.get(part.name, part.name): part for part in self.methods[key].parts}

    @property
    def solved(self) -> dict[str, Method]:
        """Return by key every method whose weights are found."""
        return {part_key: part for key in self.methods for part_key, part in self.parts_of(key).items()}

    @property
    def local_pivots(self) -> list[Pivots]:
        """Return the common pivots to which some method moves the foregrounds."""
        scales = (scale for method in self.solved.values() for scale in method.scales)
        return list(dict.fromkeys(scale.pivots for scale in scales if scale.local_pivots))

    @property
    def low_ell(self) -> Self:
        """Return the set-up of the channels' `POLARISATION`."""
        needlets = Needlets((0,), min(self.analysis.lmax, POLARISATION_LMAX), self.analysis.needlets.lmin)
        return replace(self, analysis=replace(self.analysis, needlets=needlets, both=True))

    @property
    def held(self) -> dict[str, Self]:
        """Return the forms in which each channel holds its components, by the prefix of their names."""
        return {"": self, POLARISATION: self.low_ell} if self.local_pivots or self.robust else {"": self}

    @property
    def polarised_channels(self) -> list[str]:
        """Return the channels from which local pivots are fitted."""
        return self.channels_resolving(self.pivots_lmax)

    @property
    def pivots_lmax(self) -> int:
        """Return the band limit of local pivots, which takes in the tensors' recombination bump."""
        return min(traced_lmax(self.binning), POLARISATION_LMAX)

    def channels_resolving(self, lmax: int) -> list[str]:
        """Return the channels that are in every scale up to a multipole."""
        scales = [self.scale_channels[scale] for scale in self.analysis.needlets.reaching(lmax)]
        return [key for key in self.channels if all(key in keys for keys in scales)]

    @property
    def needlet_names(self) -> tuple[str, ...]:
        """Return the needlet maps that a channel has in each scale: the components, and any of their Q and U."""
        return (*self.components, *(STOKES + name for name in self.components if self.analysis.both))

    @property
    def is_probed(self) -> bool:
        """Say whether the ILC bias is measured: for the splits, or to compare with other maps under these weights."""
        return "split_difference" in self.components or (self.keeps_weights and self.analysis.field == "B")

    @property
    def derives_noise(self) -> bool:
        """Say whether, on a whole simulated sky, the cleaned noise may be taken from the other components."""
        has_parts = {"foregrounds", "noise"} <= set(self.components)
        return has_parts and self.analysis.field != "T" and all(method.keeps_cmb for method in self.methods.values())

    @property
    def unequal_weights(self) -> bool:
        """Say whether the splits differ in weight."""
        return len(set(self.split_weights)) > 1

    def is_off_grid(self, origin: Origin) -> bool:
        """Say whether a map's pixels do not share their edges with those of the cleaned maps."""
        nested = isinstance(origin.pixels, Healpix) and isinstance(self.pixels, Healpix)
        return origin.frame not in (None, self.analysis.frame) or not (nested or origin.pixels == self.pixels)

    @property
    def mask_nside(self) -> int:
        """Return the resolution of the hit maps."""
        return self.pixels.mask_nside(self.analysis.lmax)

    @property
    def bands(self) -> list[Band]:
        """Return the channels' bands."""
        return [channel.band for channel in self.channels.values()]

    @property
    def matrices(self) -> list[ObservationMatrix]:
        """Return the channels' observation matrices, each once."""
        return list(dict.fromkeys(channel.matrix for channel in self.channels.values() if channel.matrix))

    @property
    def is_simulated(self) -> bool:
        """Say whether the sky is simulated, and so does not pass the checks of maps."""
        return False

    @property
    def has_suite(self) -> bool:
        """Say whether there are simulations to fit these maps against."""
        return False

    @property
    def likelihoods(self) -> tuple[str, ...]:
        """Return the likelihoods that the field, the components, the methods and any suite allow."""
        possible = (
            name
            for name, likelihood in LIKELIHOODS.items()
            if set(likelihood.needs) <= set(self.components)
            and all(self._has(spectrum.first) and self._has(spectrum.second) for spectrum in likelihood.spectra)
            and (self.has_suite or not likelihood.needs_suite)
            and any(map(likelihood.suits, self.reported.values()))
        )
        return tuple(possible) if self.measures_r else ()

    def likelihoods_of(self, method: Method) -> tuple[str, ...]:
        """Return those of the `likelihoods` that give a method an r."""
        return tuple(name for name in self.likelihoods if LIKELIHOODS[name].suits(method))

    def _has(self, cleaned: Map) -> bool:
        has_method = not cleaned.method or cleaned.method in self.methods
        return has_method and cleaned.component in self.components and cleaned.field in self.fields

    @property
    def measures_r(self) -> bool:
        """Say whether some method gives the CMB's B modes."""
        return self.analysis.field == "B" and any(method.keeps_cmb for method in self.methods.values())

    @property
    def is_traced(self) -> bool:
        """Say whether the foregrounds' tracers are found, as they are wherever r is measured from splits."""
        return self.measures_r and "split_difference" in self.components

    @property
    def halves(self) -> tuple[str, str]:
        """Return the components that are the splits' mean and their first difference."""
        return "split_mean" if "split_mean" in self.components else "total", "split_difference"

    @property
    def split_components(self) -> list[str]:
        """Return the components that are the splits' mean and all their differences."""
        return [self.halves[0], *self.differences]

    @property
    def has_errors(self) -> bool:
        """Say whether the calibration of any channel is uncertain."""
        return any(any(channel.errors) for channel in self.channels.values())

    @property
    def differences(self) -> list[str]:
        """Return the components that are differences of the splits."""
        return [component for component in self.components if component in DIFFERENCES]

    @property
    def further_masks(self) -> dict[str, Callable[[Array, Array], Array]]:
        """Return how to make each mask that the likelihoods use besides `full`."""
        return {mask: make for name in self.likelihoods for mask, make in LIKELIHOODS[name].masks.items()}

    @property
    def named_spectra(self) -> list[Spectrum]:
        """Return the spectra that the likelihoods ask for."""
        return list(dict.fromkeys(spectrum for name in self.likelihoods for spectrum in LIKELIHOODS[name].spectra))

    @property
    def crossed_methods(self) -> list[str]:
        """Return the methods whose maps those spectra cross with every method's."""
        maps = (cleaned for spectrum in self.named_spectra for cleaned in (spectrum.first, spectrum.second))
        return list(dict.fromkeys(cleaned.method for cleaned in maps if cleaned.method))
