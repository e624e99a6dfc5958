"""The one definition of the config: validation, defaults and the reference page all come from it."""

import itertools
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from cmilc_hpc.common import suggest
from cmilc_hpc.config.entries import FileConfig, Files, FootprintConfig, MapConfig, MaskConfig, TracerConfig
from cmilc_hpc.config.plan import Variation
from cmilc_hpc.config.values import (
    LISTED,
    LOWER,
    NUMBERS,
    Fraction,
    IlcBias,
    Labels,
    Multipole,
    Names,
    Real,
    Section,
    Spread,
    Text,
    Whole,
)
from cmilc_hpc.sky.foregrounds import FOREGROUND_MODELS
from cmilc_hpc.sky.foregrounds.base import Galaxy
from cmilc_hpc.sky.simulation import Sky
from cmilc_hpc.sky.splits import MOST_SPLITS

# Of a list of fields, the first in this order is the one whose results the tables and the report give.
FIELD_ORDER = ("B", "E", "T")


def _splits(value: Any) -> bool | int:
    if type(value) is int and 2 <= value <= MOST_SPLITS:
        return value
    try:
        return TypeAdapter(bool).validate_python(value)
    except ValidationError:
        raise ValueError(f"found {value!r:.60}. Give true, false, or a number from 2 to {MOST_SPLITS}.") from None


def _fields(value: Any) -> str | list[str]:
    listed = isinstance(value, list | tuple)
    names = [name.strip().upper() if isinstance(name, str) else "" for name in (value if listed else [value])]
    if not names or not set(names) <= set(FIELD_ORDER) or len(set(names)) < len(names):
        raise ValueError(f"found {value!r:.60}. Give B, E or T, or a list with each at most once, such as [T, E, B].")
    return names if listed else names[0]


def _known_model(name: str) -> str:
    if name not in FOREGROUND_MODELS:
        raise ValueError(f"unknown model '{name}'. {suggest(name, FOREGROUND_MODELS)}")
    return name


Split = Annotated[list[MapConfig | None], Field(min_length=1), LISTED]
# Each of these multiplies the jobs or the fits. Conventions, far above any real config.
MOST_DATASETS, MOST_METHODS, MOST_LEVELS = 1000, 500, 100

Splits = Annotated[list[Split], Field(min_length=2, max_length=MOST_SPLITS)]


class MapsConfig(Section):
    """Each is a pattern of `{freq}` or `{name}`, a list in the order of the instrument's table, or one cube."""

    total: Files | None = None
    """The observed maps, from which the weights are found. By default the mean of the `splits`, or the parts' sum."""
    cmb: Files | None = None
    """The CMB alone, as each channel sees it. It is only a part of a `total` that is left out."""
    foregrounds: Files | None = None
    """The foregrounds alone, cleaned with the same weights."""
    noise: Files | None = None
    """The noise alone, likewise."""
    splits: Splits | None = None
    """From 2 to 16 parts of the data with independent noise, for `marginal` and `data`. A channel may lack some."""
    noise_splits: Splits | None = None
    """In place of `splits`, the noise alone of each. `noise` is their weighted mean by default."""
    lensing_template: FileConfig | None = None
    """One file of lensing B modes, in any unit: a map of B, or of Q and U, or coefficients. It needs `splits`."""

    @model_validator(mode="after")
    def _has_data(self) -> "MapsConfig":
        if not (self.total or self.splits or (self.cmb and (self.noise or self.noise_splits))):
            raise ValueError("`total` is required, unless there are `splits`, or `cmb` and `noise`. Add it.")
        if self.splits and self.noise_splits:
            raise ValueError("`splits` and `noise_splits` are both given. Keep one.")
        return self


class SkyConfig(Section):
    """A simulated sky."""

    model: Annotated[Text, LOWER, AfterValidator(_known_model)] = Galaxy.model
    """The foregrounds: `synthetic`, `line_of_sight`, `pysm` or `maps`."""
    nside: Annotated[Whole, Field(ge=4, le=8192)] = 512
    """The resolution of the foregrounds and of the cleaned maps."""
    r: Annotated[Real, Field(ge=0, le=10)] = Sky.r
    """The tensor-to-scalar ratio."""
    seed: Annotated[Whole, Field(ge=0)] = Sky.seed
    """Seeds the CMB and the noise."""
    lensing: Annotated[Real, Field(ge=0, le=10)] = Sky.lensing
    """The amplitude of the lensing B modes that are really in the maps."""
    splits: Annotated[Any, AfterValidator(_splits)] = Sky.splits
    """Also simulate two splits, or this many, so that the likelihoods `marginal` and `data` run."""
    lensing_template: bool = False
    """Simulate a lensing template for each `a_lens`, and delens with it. It needs `splits`."""
    draw_errors: bool = True
    """Draw any [errors of calibration](checks.md#errors-of-calibration) of the instrument's table, anew each time."""
    galaxy_seed: Annotated[Whole, Field(ge=0)] = Galaxy.galaxy_seed
    """`synthetic`, `line_of_sight`, and PySM's `d6`, `d11` and `s6`: seeds the foregrounds of all realisations."""
    beta_dust: Spread = Galaxy.beta_dust
    """`synthetic`, `line_of_sight`: the mean and the scatter over the sky."""
    temp_dust_k: Spread = Galaxy.temp_dust_k
    """Likewise."""
    beta_sync: Spread = Galaxy.beta_sync
    """Likewise, but `line_of_sight` has no scatter."""
    layers: Annotated[Whole, Field(ge=1, le=20)] = Galaxy.layers
    """`line_of_sight`: the dust layers in each pixel."""
    presets: Annotated[list[Annotated[Text, LOWER]], Field(min_length=1), LISTED] = list(Galaxy.presets)
    """`pysm`: the presets to add up."""
    foregrounds: Files | None = None
    """`maps`: each channel's full-sky foregrounds, with no beam, as a pattern or a list."""
    noise: Files | None = None
    """Maps of the noise, with `{realisation}` in their names, in place of that of the instrument's depths."""
    noise_splits: Splits | None = None
    """The noise of each split, likewise. `noise` is their weighted mean by default."""


class BandpowersConfig(Section):
    """The channels' spectra, as [SACC files in BBPower's layout](guides/spectra.md). Text stands for `signal`."""

    signal: Text
    """BB of every pair of channels, with no noise bias. A suite has `{realisation}` in the name."""
    noise: Text | None = None
    """The noise in each channel's own spectrum. `robust` does without it."""
    covariance: Text | None = None
    """A file of the same spectra, whose covariance is used in place of that of `signal`."""

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        return {"signal": given} if isinstance(given, str) else given


class RealisationsConfig(Section):
    """Which realisations to run. A number stands for `count`."""

    count: Annotated[Whole, Field(ge=1, le=100_000)]
    """How many."""
    first: Annotated[Whole, Field(ge=0, le=10**8)] = 0
    """The number of the first."""

    @model_validator(mode="before")
    @classmethod
    def _from_count(cls, given: Any) -> Any:
        return given if isinstance(given, dict) else {"count": given}


class OverruleConfig(Labels):
    """What some maps really hold, whatever their headers and the dataset's keys say."""

    channels: Names | None = None
    """The names of the channels. By default all."""
    unit: Text | None = None
    """Such as `uK_RJ`."""
    ordering: Text | None = None
    """`RING` or `NESTED`."""
    frame: Text | None = None
    """`G`, `C` or `E`."""
    polarisation_convention: Text | None = None
    """`COSMO` or `IAU`."""


class DatasetConfig(Labels):
    """A dataset has an `instrument` with either `maps` or `sky`, or else `bandpowers`."""

    bandpowers: BandpowersConfig | None = None
    """Published spectra, in place of maps. Their tracers hold the bands."""
    instrument: Text | None = Field(default=None, validate_default=True)
    """A table of channels, or the name of a [built-in one](inputs.md#instruments)."""
    maps: MapsConfig | None = None
    """The input files."""
    sky: SkyConfig | None = None
    """The sky to simulate."""
    depth_scale: Annotated[Real, Field(ge=1e-3, le=1e3)] = 1.0
    """Multiplies every channel's depth, and so the amplitude of the noise that `sky` draws."""
    vary: dict[Text, list[Any]] = {}
    """Any of these keys, such as `mask.fsky`, with a list of values. [Every combination](guides/design.md) is run."""
    stability: bool = False
    """Measure `robust` under the [standard variations](checks.md#stability) too, and count them in the verdict."""
    realisations: RealisationsConfig = Field(default_factory=lambda: RealisationsConfig(count=1))
    """The realisations of `sky`, or of the `maps` whose names hold `{realisation}`. By default one."""
    true_r: Annotated[Real, Field(ge=0, le=10)] | None = None
    """The r with which a suite of `maps` was simulated."""
    true_lensing: Annotated[Real, Field(ge=0, le=10)] | None = None
    """The amplitude of the lensing B modes in these `maps`, such as a suite's. By default `data_likelihood.lensing`."""
    weights_from: Text | None = None
    """The dataset whose weights clean this one. Its mask and footprint are the defaults too."""
    simulations: Text | None = None
    """The suite for [`simulated`](likelihoods.md#simulated). By default, the one that takes this one's weights."""
    keep_weights: bool = False
    """Write `weights.h5`, even if no other dataset takes them."""
    split_weights: (
        Annotated[list[Annotated[Real, Field(gt=0)]], Field(min_length=2, max_length=MOST_SPLITS), NUMBERS] | None
    ) = None
    """The splits' inverse variances, in any unit. They are equal by default, and in a channel that lacks some."""
    leave_out: Annotated[list[Text], LISTED] = []
    """The names of channels of the table that are not to be used."""
    mask: Annotated[list[MaskConfig], Field(min_length=1), LISTED] | None = None
    """The mask for spectra, or a list that is multiplied. By default, the cleanest half of the sky, apodised."""
    footprint: Annotated[list[FootprintConfig | None], Field(min_length=1), LISTED] | None = None
    """The hit map or binary mask of a survey: one for all channels, or a pattern or list of theirs."""
    pixel_window: bool = False
    """Whether the maps carry the HEALPix pixel window, which is then taken out."""
    unit: Text | None = None
    """The unit of maps whose headers give none, such as `uK_CMB`. The instrument's `unit` column outranks it."""
    ordering: Text | None = None
    """`RING` or `NESTED`, for files whose headers do not say."""
    frame: Text | None = None
    """`G`, `C` or `E`, for maps and masks whose headers do not say. A simulated sky is rotated to it."""
    polarisation_convention: Text | None = None
    """`COSMO` or `IAU`, for maps whose headers do not say. By default `COSMO`."""
    columns: Annotated[list[Text], LISTED] | None = None
    """The names of the Q and U columns, or of the T column, where they cannot be recognised."""
    overrule: Annotated[list[OverruleConfig], LISTED] = []
    """Corrections of wrong headers: one, or a list in which later entries win."""
    check_levels: bool = True
    """Stop on a gross fault in the maps' values. If false, levels are not checked, and other faults only warn."""

    @field_validator("instrument")
    @classmethod
    def _is_required(cls, instrument: str | None, info: ValidationInfo) -> str | None:
        if instrument is None and info.data.get("bandpowers", "is at fault itself") is None:
            raise ValueError("this is required. Add it.")
        return instrument

    @model_validator(mode="after")
    def _scales_drawn_noise(self) -> Self:
        if self.depth_scale != 1 and (self.sky is None or self.sky.noise or self.sky.noise_splits):
            raise ValueError("depth_scale is for the noise that `sky` draws, and cannot change files. Remove it.")
        if sum(mask.fsky is not None for mask in self.mask or ()) > 1:
            raise ValueError("several masks have an `fsky`. Keep one.")
        return self

    @property
    def fsky(self) -> float | None:
        """Return the share of the sky that the default mask is asked to keep."""
        return next((mask.fsky for mask in self.mask or () if mask.fsky), None)

    @property
    def numbers(self) -> range:
        """Return the realisations."""
        return range(self.realisations.first, self.realisations.first + self.realisations.count)


class PivotsConfig(Section):
    """The spectral parameters about which the moments are taken."""

    beta_sync: Real = -3.0
    """The synchrotron index, in Rayleigh-Jeans units."""
    beta_dust: Real = 1.5
    """The dust index."""
    temp_dust_k: Annotated[Real, Field(gt=0)] = 20.0
    """The dust temperature."""
    beta_cib: Real = 1.7
    """The index of the cosmic infrared background, as a modified black body."""
    temp_cib_k: Annotated[Real, Field(gt=0)] = 10.7
    """Its effective temperature."""


class ConstraintsConfig(Section):
    """What a method does. Whatever is left out is inherited."""

    moments: Annotated[list[Text], LISTED] | None = None
    """The spectra to null."""
    partial: dict[Text, Fraction] | None = None
    """Spectra to null in part, each with the fraction of the response that is removed."""
    pivots: PivotsConfig | None = None
    """Pivots that replace the config's."""
    ilc_bias: IlcBias | None = None
    """Replaces `needlets.ilc_bias`."""
    masked_weight: Annotated[Real, Field(ge=1e-4, le=1)] | None = None
    """How much the sky under the mask counts in the covariance. By default 1."""


class ScaleConfig(ConstraintsConfig):
    """Changes to a method in some of the scales. It takes a method's keys from `moments` to `masked_weight`."""

    peaks: Annotated[list[Multipole], LISTED, NUMBERS] | None = None
    """Applies to the scales that peak at these multipoles."""
    peak_below: Multipole | None = None
    """Applies to the scales that peak below this multipole."""


class MethodConfig(ConstraintsConfig):
    """A method of your own."""

    name: Text
    """Its name in the results."""
    base: Text | None = None
    """A built-in method to start from."""
    cross: Annotated[list[Text], Field(min_length=2, max_length=2)] | None = None
    """Two methods, built in or listed, between whose maps r is measured."""
    local_pivots: bool = False
    """Fit each pixel's spectral parameters, and move its foregrounds to the `pivots`."""
    keep: Text | None = None
    """The spectrum to make a map of, [in place of the CMB](#other-maps-and-other-ilcs)."""
    channels: Names | None = None
    """`GNILC`: the names of the channels to make a map for. By default all."""
    tracer: TracerConfig | None = None
    """`MCNILC`: the map whose values form the clusters, or `foregrounds` for the true ones' colour."""
    tracer_ghz: Annotated[list[Annotated[Real, Field(gt=0)]], Field(min_length=2, max_length=2), NUMBERS] | None = None
    """`MCNILC`: that colour is the ratio of the channels nearest to these. By default 337 and 119."""
    clusters: Annotated[Whole, Field(ge=1, le=10_000)] | None = None
    """`MCNILC`: the most clusters in a scale. By default 50."""
    scales: list[ScaleConfig] = []
    """Changes in some scales. Later entries win."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        return {"name": given} if isinstance(given, str) else given


class NeedletsConfig(Section):
    """The needlet frame."""

    shape: Annotated[Literal["cosine", "gaussian", "mexican", "harmonic", "pixel"], LOWER] = "cosine"
    """Needlets of `cosine`, `gaussian` or `mexican` windows, or the plain `harmonic` or `pixel` ILC."""
    peaks: Annotated[list[Multipole], Field(min_length=1, max_length=40), NUMBERS] = [0, 25, 50, 100, 200, 300, 450]
    """`cosine`: where the windows peak. By default, those of these that are below `lmax`."""
    fwhm_arcmin: (
        Annotated[list[Annotated[Real, Field(gt=0, le=3600)]], Field(min_length=1, max_length=40), NUMBERS] | None
    ) = None
    """`gaussian`: the beams that part the scales, from the widest. By default 600, 300, 120, 60, 30 and so on."""
    dilation: Annotated[Real, Field(ge=1.05, le=3)] = 1.3
    """`mexican`: needlet j peaks at this to the power j."""
    merge: (
        Annotated[list[Annotated[Whole, Field(ge=0, le=200)]], Field(min_length=1, max_length=40), NUMBERS] | None
    ) = None
    """`mexican`: the first j of each scale, from 0. By default the scales follow those of `cosine`."""
    edges: Annotated[list[Multipole], Field(min_length=1, max_length=200), NUMBERS] | None = None
    """`harmonic`: where each bin starts. By default a bin is 25 wide, or a tenth of its l."""
    ilc_bias: IlcBias = 0.001
    """The larger it is, the more local the weights. 0 is one covariance for the sky: the default of a plain ILC."""


class SpectraConfig(Section):
    """The bandpowers."""

    lmin: Annotated[Multipole, Field(ge=2)] = 2
    """Where the first bin starts."""
    lmax: Multipole = 450
    """The highest bin centre that is fitted. By default no more than `lmax`."""
    delta_ell: Annotated[Whole, Field(ge=1)] = 16
    """The width of a bin."""
    edges: Annotated[list[Annotated[Multipole, Field(ge=2)]], Field(max_length=200), NUMBERS] = []
    """Where each of the first bins starts, such as `[2, 5, 8, 12, 18]`. Bins of `delta_ell` go on from the last."""

    @model_validator(mode="after")
    def _start_at_first_edge(self) -> Self:
        if any(second <= first for first, second in itertools.pairwise(self.edges)):
            raise ValueError(f"`edges` must rise, but they are {self.edges}. Sort them, and list each once.")
        if self.edges and "lmin" in self.model_fields_set and self.lmin != self.edges[0]:
            raise ValueError(f"`edges` start at {self.edges[0]}, but `lmin` is {self.lmin}. Remove `lmin`.")
        return self

    @property
    def first_ell(self) -> int:
        """Return where the first bin starts."""
        return self.edges[0] if self.edges else self.lmin


class DataLikelihoodConfig(Section):
    """The likelihoods `marginal`, `data` and `simulated`."""

    lensing: Annotated[Real, Field(ge=0, le=10)] | None = None
    """The lensing amplitude that the fits assume. By default, the dataset's `sky.lensing` or `true_lensing`, or 1."""
    marginalise_lensing: bool = False
    """Fit the lensing amplitude too, with a flat prior."""


class TheoryConfig(Section):
    """The CMB's spectra, [as CAMB or CLASS write them](inputs.md#theory-spectra). By default Planck's of 2018."""

    lensed: FileConfig | None = None
    """The lensed scalars, without tensors."""
    tensor: FileConfig | None = None
    """The tensors alone."""
    tensor_r: Annotated[Real, Field(gt=0)] | None = None
    """The r for which `tensor` was computed. By default 1."""


class OutputsConfig(Section):
    """Optional files."""

    keep_needlets: bool = True
    """Set to false to delete each needlet file once it has been used."""
    residual_maps: bool = False
    """Add the other cleaned components to each FITS map, as further columns."""
    ensemble_maps: Annotated[Whole, Field(ge=0)] = 1
    """How many of an ensemble's realisations keep their maps."""
    channel_spectra: bool = False
    """Write the spectra of all pairs of channels, [for BBPower](guides/spectra.md#writing-spectra-for-bbpower)."""
    pdf_figures: bool = False
    """Save each of the report's figures as a PDF too, as the target `figures` does. It doubles the report's time."""


class ParallelConfig(Section):
    """How the work is divided. None of this changes a result."""

    solve_ranks: Annotated[Whole, Field(ge=1)] | None = None
    """The MPI ranks of each `solve` job. By default they follow from the scale's size."""
    ranks_per_node: Annotated[Whole, Field(ge=1)] | None = None
    """The most ranks of one job on a Slurm node. By default, what fits a Perlmutter CPU node."""
    ensemble_from: Annotated[Whole, Field(ge=1)] = 4
    """Datasets of this many realisations or more, with those of their variations, run through the `ensemble` rule."""
    batch: Annotated[Whole, Field(ge=1)] = 50
    """The realisations in one `ensemble` job."""


class Config(Section):
    """Only `datasets` is required."""

    datasets: Annotated[dict[Text, DatasetConfig], Field(min_length=1, max_length=MOST_DATASETS)]
    """The datasets, by name."""
    outdir: Text = "results"
    """Where everything is written."""
    methods: Annotated[list[MethodConfig], Field(min_length=1, max_length=MOST_METHODS), LISTED] | None = None
    """Built-in names or definitions. By default `NILC`, `cMILC01` to `cMILC12` as far as they fit, and `robust`."""
    blind: bool = False
    """Show errors and tests, but [no r and no BB](outputs.md#blinding) of any dataset."""
    a_lens: Annotated[list[Fraction], Field(min_length=1, max_length=MOST_LEVELS), LISTED, NUMBERS] = [1.0, 0.4, 0.0]
    """The fractions of the lensing power that delensing leaves: in `residual`, and with `sky.lensing_template`."""
    field: Annotated[Any, AfterValidator(_fields)] = "B"
    """What to clean: `B`, `E` or `T`, or a list for a map of I, Q and U. `B` gives r."""
    fwhm_arcmin: Annotated[Real, Field(ge=0, le=1200)] = 40.0
    """The Gaussian beam of the cleaned maps."""
    lmax: Annotated[Multipole, Field(ge=4)] = 600
    """The band limit. By default no more than twice the smallest nside."""
    needlets: NeedletsConfig = Field(default_factory=NeedletsConfig)
    """The needlet frame."""
    pivots: PivotsConfig = Field(default_factory=PivotsConfig)
    """The spectral parameters about which the moments are taken."""
    spectra: SpectraConfig = Field(default_factory=SpectraConfig)
    """The bandpowers."""
    theory: TheoryConfig = Field(default_factory=TheoryConfig)
    """The CMB's spectra."""
    seds: dict[Text, FileConfig] = {}
    """Spectra of your own to keep or null, by name: each a table of GHz and Rayleigh-Jeans brightness."""
    data_likelihood: DataLikelihoodConfig = Field(default_factory=DataLikelihoodConfig)
    """The likelihoods `marginal`, `data` and `simulated`."""
    precision: Annotated[Literal["auto", "single", "double"], LOWER] = "auto"
    """Of maps and transforms: `single`, `double`, or `auto`, which is `double` up to an `lmax` of 256."""
    iterations: Annotated[Whole, Field(ge=0, le=20)] | None = None
    """Refinements of each HEALPix analysis. By default 3 where `lmax` is over 1.25 nside, else 0."""
    outputs: OutputsConfig = Field(default_factory=OutputsConfig)
    """Optional files."""
    parallel: ParallelConfig = Field(default_factory=ParallelConfig)
    """How the work is divided."""

    _notes: list[str] = []
    _variations: dict[str, Variation] = {}

    def model_post_init(self, context: list[str] | None) -> None:
        self._notes = context or []

    @property
    def fields(self) -> list[str]:
        """Return the fields to clean."""
        return [field for field in FIELD_ORDER if field in self.field]

    @property
    def variations(self) -> dict[str, Variation]:
        """Return by name what each dataset that came from a `vary` varies. `validate` fills it."""
        return self._variations

    @property
    def notes(self) -> list[str]:
        """Return the warnings of the validators, which gather them in the context of the validation."""
        return self._notes
