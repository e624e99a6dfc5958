"""What the maps' sizes and beams allow: the band limit, the needlets, each scale's channels, and the bins."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.config.frames import choose_needlets
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import Config
from cmilc_hpc.io.text import located
from cmilc_hpc.io.theory_files import read_theory
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.pixelisation import Pixelisation

LARGEST_DOUBLE_LMAX = 256  # `precision: auto` is double up to this lmax. A convention.
FAINTEST_OUTPUT_BEAM = 1e-8  # A numerical guard, as the spectra are divided by the beam.


class Size(NamedTuple):
    """An input's pixels, the highest l that it can hold, and its frame."""

    pixels: Pixelisation
    limit: int
    frame: str | None = None


def _choose_lmax(config: Config, sizes: Collection[Size], notes: list[str]) -> int:
    if not sizes:  # No file could be read. The other settings are still worth checking.
        return config.lmax
    accurate = [min(2 * size.pixels.nside, size.limit) for size in sizes]
    if "lmax" not in config.model_fields_set:
        if min(accurate) < 4:
            raise CmilcError(f"an input resolves no more than l = {min(accurate)}. Give maps of nside 2 or more.")
        if min(accurate) < min(config.lmax, max(accurate)):
            notes.append(
                f"lmax is cut to {min(accurate)} to suit the coarsest input. Set `lmax` to go further with the "
                "other channels."
            )
        return min(config.lmax, *accurate)
    finest = max(sizes, key=lambda size: size.limit)
    if config.lmax > finest.limit:
        limit = "3 · nside − 1" if isinstance(finest.pixels, Healpix) else "l"
        held = (
            f"maps of {finest.pixels.describe()} hold nothing above {limit} = {finest.limit}"
            if finest.limit == finest.pixels.limit
            else f"the harmonic coefficients end at l = {finest.limit}"
        )
        raise CmilcError(f"lmax is {config.lmax}, but {held}. Set lmax to {max(accurate)} or less.")
    if config.lmax > (twice := 2 * min(size.pixels.nside for size in sizes)):
        notes.append(f"lmax = {config.lmax} is above 2 · nside = {twice}, where transforms lose accuracy.")
    return config.lmax


def _choose_lmin(config: Config, channels: Collection[Channel], lmax: int) -> int:
    """Return the l below which all channels are cut alike, because a filter has emptied some and nothing is fitted."""
    starts = sorted(channel.least_multipole(lmax, config.field) for channel in channels)
    if starts[0] > max(config.spectra.first_ell, 2):
        raise CmilcError(
            f"every channel's transfer function is nearly 0 below l = {starts[0]}. Set spectra.lmin to that."
        )
    return min(starts[-1], config.spectra.first_ell) if config.spectra.first_ell > 2 else 0


def choose_analysis(
    config: Config,
    channels: Collection[Channel],
    sizes: Collection[Size],
    notes: list[str],
    *,
    frame: str | None,
    pixel_window: bool,
) -> Analysis:
    """Return how the channels are brought to needlets, with the defaults shrunk to suit small maps."""
    lmax = _choose_lmax(config, sizes, notes)
    double = config.precision == "double" or (config.precision == "auto" and lmax <= LARGEST_DOUBLE_LMAX)
    needlets = choose_needlets(config.needlets, _choose_lmin(config, channels, lmax), lmax)
    analysis = Analysis(config.field, needlets, config.fwhm_arcmin, frame, double, config.iterations, pixel_window)
    lensed, tensor = (file.address() if file else None for file in (config.theory.lensed, config.theory.tensor))
    with located("theory"):
        analysis = replace(analysis, theory=read_theory(lensed, tensor, config.theory.tensor_r, lmax, notes))
    if analysis.output_beam()[-1] < FAINTEST_OUTPUT_BEAM:
        raise CmilcError(
            f"a beam of {config.fwhm_arcmin:g} arcmin leaves nothing at lmax = {lmax}. Lower lmax or fwhm_arcmin."
        )
    return analysis


def choose_scale_channels(
    analysis: Analysis, channels: Mapping[str, Channel], sizes: Mapping[str, Collection[Size]], problems: Problems
) -> tuple[tuple[str, ...], ...]:
    """Return the channels of each scale: those whose every map reaches it."""
    needlets = analysis.needlets
    beam_ratios: dict[str, list[Array]] = {key: [] for key in channels}
    for key, channel in channels.items():
        with problems.collecting(f"channel {channel.name}: "):
            beam_ratios[key] = [analysis.beam_ratio(channel, size.pixels, size.limit) for size in sizes[key]]
    scale_channels = tuple(
        tuple(key for key in channels if all(needlets.is_resolved(scale, ratio) for ratio in beam_ratios[key]))
        for scale in needlets.scales
    )
    for scale, keys in enumerate(scale_channels):
        name = f"scale {scale} (peak at l = {needlets.peaks[scale]})"
        if not keys:
            raise CmilcError(f"no channel reaches {name}: the beams are too wide. Lower lmax, or raise fwhm_arcmin.")
        if needlets.modes(scale) < 2 * len(keys):
            raise CmilcError(
                f"{name} has {needlets.modes(scale):.0f} modes, too few for the covariance of {len(keys)} channels. "
                + ("Widen it, in `needlets`." if needlets.parameters() else "Spread needlets.peaks further apart.")
            )
    for key, channel in channels.items():
        if absent := [str(peak) for peak, keys in zip(needlets.peaks, scale_channels, strict=True) if key not in keys]:
            problems.notes.append(
                f"channel {channel.name} is left out of the scales at l = {', '.join(absent)}, which its beam "
                + ("or its filter does not pass." if channel.transfer_table else "or its pixels do not resolve.")
            )
    return scale_channels


def binning_of(config: Config, lmax: int) -> Binning:
    """Return the bins up to a band limit."""
    spectra = config.spectra
    return Binning(spectra.first_ell, lmax, spectra.delta_ell, tuple(spectra.edges))


def choose_binning(config: Config, lmax: int) -> tuple[Binning, int]:
    """Return the bins, and the highest bin centre that is fitted."""
    spectra = config.spectra
    if "lmax" in spectra.model_fields_set and spectra.lmax > lmax:
        raise CmilcError(f"spectra.lmax is {spectra.lmax}, above lmax = {lmax}. Lower it, or raise lmax.")
    if spectra.edges and spectra.edges[-1] > lmax + 1:
        raise CmilcError(f"spectra.edges reach {spectra.edges[-1]}, above lmax = {lmax}. Remove those, or raise lmax.")
    binning = binning_of(config, lmax)
    fit_lmax = min(spectra.lmax, lmax)
    needed = 2 if config.data_likelihood.marginalise_lensing else 1
    if sum(binning.centres <= fit_lmax) < needed:
        raise CmilcError(
            f"too few whole bins of spectra.delta_ell = {spectra.delta_ell} lie between spectra.lmin = "
            f"{spectra.first_ell} and l = {fit_lmax}. Narrow the bins, or widen the range."
        )
    return binning, fit_lmax
