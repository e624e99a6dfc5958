"""From the config and the inputs' sizes to the pipeline's set-up, for a dataset of the workflow and for `separate`."""

from collections.abc import Collection, Mapping

from cmilc_hpc.config.methods import MethodList, check_components
from cmilc_hpc.config.multipoles import Size, binning_of, choose_analysis, choose_scale_channels
from cmilc_hpc.config.names import file_names
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.robust import with_robust
from cmilc_hpc.config.schema import Config, DatasetConfig
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.pixelisation import Pixelisation


def _output_pixels(sizes: Collection[Size], frame: str | None) -> Pixelisation:
    """Return the finest grid in the dataset's frame that is not HEALPix, or else the finest HEALPix."""
    grids = [size.pixels for size in sizes if not isinstance(size.pixels, Healpix) and size.frame == frame]
    finest = Healpix(max((size.pixels.nside for size in sizes), default=1))
    return min(grids, key=lambda grid: (grid.resolution, grid.size, repr(grid)), default=finest)


def choose_setup(
    config: Config,
    given: DatasetConfig,
    wanted: MethodList,
    problems: Problems,
    *,
    channels: Mapping[str, Channel],
    sizes: Mapping[str, Collection[Size]],
    components: tuple[str, ...],
    frame: str | None,
    footprints: Collection[object],
) -> Setup:
    """Return the set-up, with the defaults shrunk to suit each channel's `sizes`. It is sound if `problems` is."""
    channels = dict(sorted(channels.items(), key=lambda item: (item[1].freq_ghz, item[1].name)))
    every_size = {size for of_channel in sizes.values() for size in of_channel}
    analysis = choose_analysis(
        config, channels.values(), every_size, problems.notes, frame=frame, pixel_window=given.pixel_window
    )
    scale_channels = choose_scale_channels(analysis, channels, sizes, problems)
    setup = Setup(
        analysis=analysis,
        pixels=_output_pixels([size for of_channel in sizes.values() for size in of_channel], frame),
        channels=channels,
        scale_channels=scale_channels,
        methods={},
        components=components,
        fields=(analysis.field,),
        binning=binning_of(config, analysis.lmax),
        check_levels=given.check_levels,
        fsky=given.fsky,
        stability=given.stability,
    )
    setup, wanted = with_robust(setup, wanted, problems, footprints)
    methods = wanted.fitting(analysis.needlets, channels, scale_channels, problems)
    with problems.collecting():
        check_components(methods, components)
    return setup.with_methods(dict(zip(file_names(method.name for method in methods), methods, strict=True)))
