"""From a config and the inputs' headers to a plan."""

import hashlib
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from cmilc_hpc.config.methods import built_in, misfit, read_sed, resolve_method
from cmilc_hpc.config.schema import Config, DatasetConfig, MethodConfig, SkyConfig
from cmilc_hpc.config.sources import Findings, common_frame, expand_home, find_maps, find_mask
from cmilc_hpc.errors import CmilcError
from cmilc_hpc.files.instrument import read_instrument
from cmilc_hpc.maths.bands import Band
from cmilc_hpc.maths.channels import Channel
from cmilc_hpc.maths.master import Binning
from cmilc_hpc.maths.methods import Constraints, Domain, Method
from cmilc_hpc.maths.moments import Pivots, TabulatedSed
from cmilc_hpc.maths.needlets import Needlets
from cmilc_hpc.plan import Analysis, Dataset, Outputs, Parallelism, Plan, Source
from cmilc_hpc.skies.settings import Galaxy, Sky

LARGEST_DOUBLE_LMAX = 256
_RESERVED = ("logs", "figures", "tune", "summary", "report")
_MODEL_KEYS = {
    "synthetic": {"galaxy_seed", "beta_dust", "temp_dust_k", "beta_sync"},
    "line_of_sight": {"galaxy_seed", "beta_dust", "temp_dust_k", "beta_sync", "layers"},
    "pysm": {"presets"},
    "maps": {"foregrounds"},
}
_FRAMES = {
    "g": "G",
    "galactic": "G",
    "c": "C",
    "celestial": "C",
    "equatorial": "C",
    "e": "E",
    "ecliptic": "E",
}


def file_names(names: Iterable[str]) -> list[str]:
    """Return for each name one that is safe in any path or command, and distinct even ignoring case."""
    names = list(names)
    lower = [name.lower() for name in names]
    safe = []
    for name in names:
        plain = re.sub(r"[^A-Za-z0-9_.-]+", "_", name).lstrip("_.-")[:60]
        clashes = lower.count(name.lower()) > 1 or name.lower().split(".")[0] in _RESERVED
        suffix = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:6]
        safe.append(plain if plain == name and not clashes else f"{plain or 'x'}-{suffix}")
    return safe


def choose_needlets(config: Config, smallest_nside: int, largest_nside: int) -> Needlets:
    """Return the needlets, with the defaults shrunk to suit small maps."""
    lmax = config.lmax if "lmax" in config.model_fields_set else min(config.lmax, 2 * smallest_nside)
    if lmax > 3 * largest_nside - 1:
        raise CmilcError(
            f"lmax is {lmax}, but maps of nside {largest_nside} hold nothing above 3 · nside − 1 = "
            f"{3 * largest_nside - 1}. Set lmax to {2 * largest_nside} or less."
        )
    peaks = config.needlets.peaks
    if "peaks" not in config.needlets.model_fields_set:
        peaks = [peak for peak in peaks if peak < lmax]
    if sorted(set(peaks)) != peaks or peaks[-1] > lmax:
        raise CmilcError(
            f"needlets.peaks is {peaks}. The peaks must rise, and end at or below lmax = {lmax}."
        )
    if len(peaks) > 1 and peaks[1] < 3:
        raise CmilcError(
            f"needlets.peaks is {peaks}, so the first scale holds no l ≥ 2. Raise the second peak."
        )
    return Needlets(tuple(peaks), lmax)


def choose_methods(
    config: Config,
    needlets: Needlets,
    bands: list[list[Band]],
    seds: Mapping[str, TabulatedSed],
    notes: list[str],
) -> list[Method]:
    """Return the methods that the user named, or those of the defaults that each scale's `bands` can carry."""
    default = Constraints(
        pivots=Pivots(**config.pivots.model_dump()), domain=Domain(config.needlets.ilc_bias)
    )
    methods, findings = [], Findings()
    for entry in config.methods or [MethodConfig(name=name) for name in built_in()]:
        with findings.collecting(""):
            method = resolve_method(entry, default, needlets.peaks, seds)
            if any(method.name == other.name for other in methods):
                raise CmilcError(f"methods: '{method.name}' is listed twice. Keep one.")
            if not (reason := misfit(method, bands, needlets.peaks)):
                methods.append(method)
            elif config.methods is None:
                notes.append(f"{reason}, so it is skipped.")
            else:
                raise CmilcError(f"{reason}. Remove it from `methods`, or change what it nulls.")
    if findings.faults:
        raise CmilcError("\n".join(findings.faults))
    return methods


def _galaxy(sky: SkyConfig, channels: Iterable[Channel]) -> Galaxy:
    foreign = sky.model_fields_set & (set().union(*_MODEL_KEYS.values()) - _MODEL_KEYS[sky.model])
    if foreign:
        raise CmilcError(
            f"sky.{min(foreign)} means nothing to the model '{sky.model}'. Remove it, or change the model."
        )
    if missing := [channel.name for channel in channels if channel.depth_p_uk_arcmin is None]:
        raise CmilcError(f"a simulation needs depth_p_uk_arcmin. Add it for channels {', '.join(missing)}.")
    if sky.model == "maps" and sky.foregrounds is None:
        raise CmilcError("the sky model 'maps' needs sky.foregrounds. Add a pattern or a list of files.")
    if sky.temp_dust_k[0] <= 0:
        raise CmilcError("sky.temp_dust_k needs a mean above 0.")
    if sky.model == "pysm":
        if sky.nside & (sky.nside - 1):
            raise CmilcError(f"sky.nside is {sky.nside}, but PySM needs a power of two.")
        return Galaxy("pysm", presets=tuple(sky.presets), templates=os.environ.get("PYSM_LOCAL_DATA", ""))
    return Galaxy(sky.model, sky.galaxy_seed, sky.beta_dust, sky.temp_dust_k, sky.beta_sync, sky.layers)


def _simulated_frame(given: DatasetConfig, maps: list[Source], masks: list[Source], notes: list[str]) -> str:
    if given.frame is not None and given.frame.lower() not in _FRAMES:
        raise CmilcError(f"frame is '{given.frame}'. Use G, C or E.")
    stated = [_FRAMES.get((given.frame or "").lower()), *(source.file.frame for source in (*maps, *masks))]
    frame = next(filter(None, stated), "G")
    for source in masks:
        if source.file.frame is None and given.frame is None:
            notes.append(
                f"{source.file.path} has no COORDSYS. Frame {frame} is assumed; set `frame` if it is not."
            )
    return frame


def _binning(config: Config, lmax: int) -> tuple[Binning, int]:
    spectra = config.spectra
    if "lmax" in spectra.model_fields_set and spectra.lmax > lmax:
        raise CmilcError(f"spectra.lmax is {spectra.lmax}, above lmax = {lmax}. Lower it, or raise lmax.")
    binning, fit_lmax = Binning(spectra.lmin, lmax, spectra.delta_ell), min(spectra.lmax, lmax)
    needed = 2 if config.data_likelihood.marginalise_lensing else 1
    if sum(binning.centres <= fit_lmax) < needed:
        raise CmilcError(
            f"too few whole bins of spectra.delta_ell = {spectra.delta_ell} lie between spectra.lmin = "
            f"{spectra.lmin} and l = {fit_lmax}. Narrow the bins, or widen the range."
        )
    return binning, fit_lmax


def served_channels(
    analysis: Analysis, channels: Mapping[str, Channel], rebeamings: Mapping[str, list], notes: list[str]
) -> tuple[tuple[str, ...], ...]:
    """Return the channels of each scale: those whose every map reaches it."""
    needlets = analysis.needlets
    served = tuple(
        tuple(key for key in channels if all(needlets.reaches(scale, one) for one in rebeamings[key]))
        for scale in needlets.scales
    )
    for scale, keys in enumerate(served):
        if not keys:
            raise CmilcError(
                f"no channel reaches scale {scale} (peak at l = {needlets.peaks[scale]}): the beams are too wide. "
                "Lower lmax, or raise fwhm_arcmin."
            )
        if needlets.modes(scale) < 2 * len(keys):
            raise CmilcError(
                f"scale {scale} (peak at l = {needlets.peaks[scale]}) has {needlets.modes(scale):.0f} modes, too "
                f"few for the covariance of {len(keys)} channels. Spread needlets.peaks further apart."
            )
    for key, channel in channels.items():
        if absent := [
            str(peak) for peak, keys in zip(needlets.peaks, served, strict=True) if key not in keys
        ]:
            notes.append(
                f"channel {channel.name} is left out of the scales at l = {', '.join(absent)}, which its beam "
                "or its pixels do not resolve."
            )
    return served


def _dataset(
    name: str, folder: str, config: Config, seds: Mapping[str, TabulatedSed], findings: Findings
) -> Dataset | None:
    given, place, faults_before = config.datasets[name], f"dataset {name}: ", len(findings.faults)
    if (given.maps is None) == (given.sky is None):
        raise CmilcError(
            "give either `maps`, to read files, or `sky`, to simulate them (`sky: {}` is the default sky)."
        )
    if given.sky is None and given.realisations > 1:
        raise CmilcError(
            "`realisations` needs a simulated `sky`. For several sets of files, list several datasets."
        )
    table = read_instrument(expand_home(given.instrument))
    if len(table) < 2:
        raise CmilcError(f"{given.instrument}: an ILC needs at least two channels. Add rows to the table.")
    in_table_order = dict(zip(file_names(channel.name for channel in table), table, strict=True))
    channels = dict(sorted(in_table_order.items(), key=lambda item: (item[1].freq_ghz, item[1].name)))
    maps = find_maps(given, in_table_order, config.field, place, findings)
    mask = footprint = None
    with findings.collecting(f"{place}mask: "):
        mask = find_mask(given.mask, given)
    with findings.collecting(f"{place}footprint: "):
        footprint = find_mask(given.footprint, given)
    sources = [source for inputs in maps.values() for source in inputs.values()]
    masks = [source for source in (footprint, mask) if source]
    notes: list[str] = []
    sky = galaxy = None
    if given.sky is not None:
        sky = Sky(given.sky.r, given.sky.seed, given.sky.lensing, given.sky.splits)
        galaxy = _galaxy(given.sky, table)
        frame: str | None = _simulated_frame(given, sources, masks, notes)
        sizes = {key: {(given.sky.nside, 3 * given.sky.nside - 1)} for key in channels}
    else:
        frame = common_frame(sources, masks, place, findings)
        sizes = {
            key: {(source.file.nside, source.limit) for source in maps[key].values()} for key in channels
        }
    nsides = [nside for found in sizes.values() for nside, _ in found] or [config.lmax]
    needlets = choose_needlets(config, min(nsides), max(nsides))
    if needlets.lmax > 2 * min(nsides):
        notes.append(
            f"lmax = {needlets.lmax} is above 2 · nside = {2 * min(nsides)}, where transforms lose accuracy."
        )
    double = config.precision == "double" or (
        config.precision == "auto" and needlets.lmax <= LARGEST_DOUBLE_LMAX
    )
    analysis = Analysis(
        config.field, needlets, config.fwhm_arcmin, frame, double, config.iterations, given.pixel_window
    )
    if analysis.output_beam()[-1] < 1e-8:
        raise CmilcError(
            f"a beam of {config.fwhm_arcmin:g} arcmin leaves nothing at lmax = {needlets.lmax}. Lower lmax or fwhm_arcmin."
        )
    rebeamings: dict[str, list] = {key: [] for key in channels}
    for key, channel in channels.items():
        with findings.collecting(f"{place}channel {channel.name}: "):
            rebeamings[key] = [analysis.rebeaming(channel, nside, limit) for nside, limit in sizes[key]]
    served = served_channels(analysis, channels, rebeamings, notes)
    methods = choose_methods(
        config, needlets, [[channels[key].band for key in keys] for keys in served], seds, notes
    )
    binning, fit_lmax = _binning(config, needlets.lmax)
    if len(findings.faults) > faults_before:
        return None
    dataset = Dataset(
        name=name,
        folder=folder,
        nside=max(nsides),
        analysis=analysis,
        channels=channels,
        served=served,
        methods=dict(zip(file_names(method.name for method in methods), methods, strict=True)),
        binning=binning,
        fit_lmax=fit_lmax,
        maps={key: maps[key] for key in channels},
        mask=mask,
        footprint=footprint,
        check_levels=given.check_levels,
        sky=sky,
        galaxy=galaxy,
        realisations=given.realisations,
    )
    if any(method.scales[0].automatic for method in methods) and "split_difference" not in dataset.components:
        raise CmilcError(
            "the method 'auto' takes the noise from two splits. Add maps.splits, or sky: {splits: true}."
        )
    if config.field == "B" and not dataset.likelihoods:
        notes.append(
            "there will be maps and spectra but no r, which needs `splits`, or `foregrounds` and `noise`."
        )
    findings.notes += [place + note for note in notes]
    return dataset


def examine(config: Config) -> tuple[Plan, list[str]]:
    """Return the plan of the datasets that are sound, and every fault that was found."""
    findings = Findings()
    outdir = Path(os.path.normpath(expand_home(config.outdir)))
    if set("{}") & set(str(outdir)):
        findings.faults.append(
            f"outdir: Snakemake would take the braces in {outdir} for wildcards. Choose another."
        )
    if blocked := next((path for path in (outdir, *outdir.parents) if path.is_file()), None):
        findings.faults.append(f"outdir: {blocked} is a file. Name a folder.")
    if len(set(config.a_lens)) < len(config.a_lens):
        findings.faults.append(
            f"a_lens: {config.a_lens} repeats a value. List each once, with decimal points."
        )
    seds, datasets = {}, {}
    for name, path in config.seds.items():
        with findings.collecting(""):
            seds[name] = read_sed(name, expand_home(path))
    for name, folder in zip(config.datasets, file_names(config.datasets), strict=True):
        with findings.collecting(f"dataset {name}: "):
            if dataset := _dataset(name, folder, config, seds, findings):
                datasets[folder] = dataset
    plan = Plan(
        outdir=outdir,
        datasets=datasets,
        a_lens=tuple(config.a_lens),
        data_lensing=config.data_likelihood.lensing,
        marginalise_lensing=config.data_likelihood.marginalise_lensing,
        outputs=Outputs(**config.outputs.model_dump()),
        parallelism=Parallelism(**config.parallel.model_dump()),
        notes=tuple(findings.notes),
    )
    return plan, findings.faults


def make_plan(config: Config) -> Plan:
    """Return the plan, or raise one error that lists every fault."""
    plan, faults = examine(config)
    if faults:
        raise CmilcError("\n".join(faults))
    return plan
