"""From one dataset of the config, and its files' headers, to its part of the plan."""

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.config.conventions import assumptions, common_frame
from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.multipoles import Size, choose_analysis, choose_binning, choose_scale_channels
from cmilc_hpc.config.names import file_names
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import Config, DatasetConfig
from cmilc_hpc.config.simulation import check_depths, choose_galaxy
from cmilc_hpc.config.sources import expand_home, find_maps, find_mask
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.settings import Sky


def _check_kind(given: DatasetConfig) -> None:
    if (given.maps is None) == (given.sky is None):
        raise CmilcError("give either `maps`, to read files, or `sky`, to simulate them (`sky: {}` is the default).")
    if given.sky is None and given.realisations > 1:
        raise CmilcError("`realisations` needs a simulated `sky`. For several sets of files, list several datasets.")


def read_channels(instrument: str) -> dict[str, Channel]:
    """Return an instrument's channels in the table's order, by the names of their files."""
    table = read_instrument(expand_home(instrument))
    if len(table) < 2:
        raise CmilcError(f"{instrument}: an ILC needs at least two channels. Add rows to the table.")
    return dict(zip(file_names(channel.name for channel in table), table, strict=True))


def plan_dataset(name: str, folder: str, config: Config, wanted: MethodList, problems: Problems) -> Dataset | None:
    """Return the dataset, or None if it has faults. Those that leave nothing more to check are raised."""
    given = config.datasets[name]
    mask = footprint = sky = galaxy = None
    with problems.collecting("mask: "):
        mask = find_mask(given.mask, given)
    with problems.collecting("footprint: "):
        footprint = find_mask(given.footprint, given)
    _check_kind(given)
    table = read_channels(given.instrument)
    channels = dict(sorted(table.items(), key=lambda item: (item[1].freq_ghz, item[1].name)))
    maps = find_maps(given, table, config.field, problems)
    files = [source.file for inputs in maps.values() for source in inputs.values()]
    masks = [source.file for source in (footprint, mask) if source]
    frame = common_frame(files, masks, problems, chosen=given.frame, default="G" if given.sky else None)
    problems.notes += assumptions(files, given.polarisation_convention)

    if given.sky is None:
        sizes = {key: {Size(source.file.nside, source.limit) for source in maps[key].values()} for key in channels}
    else:
        sizes = {key: {Size.of_map(given.sky.nside)} for key in channels}
        sky = Sky(given.sky.r, given.sky.seed, given.sky.lensing, given.sky.splits)
        with problems.collecting():
            galaxy = choose_galaxy(given.sky)
        with problems.collecting():
            check_depths(list(channels.values()))
    every_size = set().union(*sizes.values())
    analysis = choose_analysis(config, every_size, problems.notes, frame=frame, pixel_window=given.pixel_window)
    if given.sky and (
        coarse := [one for inputs in maps.values() for one in inputs.values() if one.limit < analysis.lmax]
    ):
        raise CmilcError(
            f"{coarse[0].file.path} holds nothing above l = {coarse[0].limit}, so the sky would have no foregrounds "
            f"from there to lmax = {analysis.lmax}. Set sky.nside to {coarse[0].file.nside}, or lower lmax."
        )
    with problems.collecting():
        binning, fit_lmax = choose_binning(config, analysis.lmax)
    served = choose_scale_channels(analysis, channels, sizes, problems)
    methods = wanted.fitting(analysis.needlets, [[channels[key].band for key in keys] for keys in served], problems)
    if problems.faults or not methods:
        return None

    dataset = Dataset(
        name=name,
        folder=folder,
        nside=max(every_size).nside,
        analysis=analysis,
        channels=channels,
        scale_channels=served,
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
        raise CmilcError("the method 'auto' takes the noise from two splits. Add maps.splits, or sky: {splits: true}.")
    if config.field == "B" and not dataset.likelihoods:
        problems.notes.append(
            "there will be maps and spectra but no r, which needs `splits`, or `foregrounds` and `noise`."
        )
    return dataset
