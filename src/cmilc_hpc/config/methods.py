"""From the config's methods to the constraints of each scale."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.resources import files

from cmilc_hpc.common import CmilcError, suggest
from cmilc_hpc.config.frames import default_ilc_bias
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import Config, ConstraintsConfig, MethodConfig, ScaleConfig
from cmilc_hpc.ilc.methods import CONSTRAINED, Constraints, Domain, Method
from cmilc_hpc.ilc.solvers import SOLVERS
from cmilc_hpc.io.frequency_tables import read_sed
from cmilc_hpc.io.text import located
from cmilc_hpc.io.yaml_text import parse_yaml
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.moments import CIB_MOMENTS, CMB, MOMENTS, Pivots, TabulatedSed
from cmilc_hpc.sphere.needlets import Needlets

# A user's own spectrum may have the name of any other built-in one, and then stands for it.
RESERVED_MOMENTS = set(MOMENTS) - {CMB, *CIB_MOMENTS}


@cache
def built_in() -> dict[str, MethodConfig]:
    """Return the paper's methods, by name."""
    table = parse_yaml((files("cmilc_hpc") / "data/methods.yaml").read_text(), "methods.yaml")
    return {entry["name"]: MethodConfig.model_validate(entry) for entry in table}


def _spectrum(name: str, seds: Mapping[str, TabulatedSed]) -> str | TabulatedSed:
    """Return the user's spectrum of a name, or else the built-in one."""
    if name not in seds and name.lower() not in MOMENTS:
        raise CmilcError(f"unknown moment '{name}'. {suggest(name, [*MOMENTS, *seds])}")
    return seds.get(name) or next((sed for own, sed in seds.items() if own.lower() == name.lower()), name.lower())


def _changed(old: Constraints, change: ConstraintsConfig, seds: Mapping[str, TabulatedSed]) -> Constraints:
    lookup = partial(_spectrum, seds=seds)
    if SOLVERS[old.solver].description and (change.moments is not None or change.partial is not None):
        raise CmilcError(f"'{old.solver}' chooses its own moments. Remove `moments` and `partial`, or change `base`.")
    domain = change.model_dump(include={"ilc_bias", "masked_weight"}, exclude_none=True)
    new = replace(old, domain=replace(old.domain, **domain))
    if change.pivots is not None:
        new = replace(new, pivots=replace(old.pivots, **change.pivots.model_dump(exclude_unset=True)))
    if change.moments is not None:
        new = replace(new, moments=tuple(map(lookup, change.moments)))
    if change.partial is not None:
        new = replace(new, partial=tuple((lookup(name), share) for name, share in change.partial.items()))
    return new


def _applies(change: ScaleConfig, peak: int) -> bool:
    if (change.peaks is None) == (change.peak_below is None):
        raise CmilcError("each entry of `scales` needs either `peaks` or `peak_below`.")
    return peak in change.peaks if change.peaks is not None else peak < (change.peak_below or 0)


def _resolve_method(
    config: MethodConfig, default: Constraints, peaks: Sequence[int], seds: Mapping[str, TabulatedSed]
) -> Method:
    """Return a method with the constraints of each scale. `default` holds the config's pivots and domain."""
    known = {name.lower(): name for name in (*built_in(), *SOLVERS) if name != CONSTRAINED}
    named_only = config.model_fields_set == {"name"}
    base = config.name if named_only else config.base
    if base is not None and base.lower() not in known:
        raise CmilcError(f"methods: unknown method '{base}'. {suggest(base, known.values())}")
    if base is None and config.moments is None and config.keep is None:
        raise CmilcError(f"methods: '{config.name}' needs `moments`, `keep`, or a built-in method as its `base`.")
    if not named_only and config.name.lower() in known:
        raise CmilcError(f"methods: '{config.name}' is built in. Give your own method another name.")
    layers = [config]
    if base is not None and known[base.lower()] in SOLVERS:
        default = replace(default, solver=known[base.lower()])
    elif base is not None:
        layers.insert(0, built_in()[known[base.lower()]])
    with located(f"methods: '{config.name}'"):
        if stray := sorted({peak for change in config.scales for peak in change.peaks or ()} - set(peaks)):
            raise CmilcError(f"no scale peaks at {stray}. Use those of the needlets: {list(peaks)}.")
        if config.keep is not None:
            if SOLVERS[default.solver].description:
                raise CmilcError(f"'{default.solver}' keeps the CMB. Remove `keep`, or change `base`.")
            default = replace(default, keep=_spectrum(config.keep, seds))
        scales = []
        for peak in peaks:
            constraints = default
            for layer in layers:
                for change in (layer, *(change for change in layer.scales if _applies(change, peak))):
                    constraints = _changed(constraints, change, seds)
            if len(set(constraints.all_moments)) < len(constraints.all_moments):
                raise CmilcError("a moment is listed twice, in `moments` or `partial`. Keep one.")
            if constraints.keep in constraints.all_moments:
                kept = getattr(constraints.keep, "name", constraints.keep)
                raise CmilcError(f"it would both keep and null `{kept}`. Set another `keep`, or remove that moment.")
            scales.append(constraints)
    return Method(known[config.name.lower()] if named_only else config.name, tuple(scales))


def _misfit(method: Method, bands: Sequence[Sequence[Band]], peaks: Sequence[int]) -> str:
    """Say why the channels of some scale cannot carry a method, or return "" if all can."""
    for scale, (constraints, scale_bands) in enumerate(zip(method.scales, bands, strict=True)):
        name, distinct = f"scale {scale} (peak at l = {peaks[scale]})", len(set(scale_bands))
        if constraints.count > distinct:
            return (
                f"{method.name} has {constraints.count} constraints, but {name} has only {distinct} "
                f"channel{'s' * (distinct > 1)} of distinct frequency"
            )
        needed = [freq for band in scale_bands for freq in band.freq_ghz]
        for sed in (constraints.keep, *constraints.all_moments):
            if isinstance(sed, TabulatedSed) and not sed.freq_ghz[0] <= min(needed) <= max(needed) <= sed.freq_ghz[-1]:
                return (
                    f"{method.name} {'keeps' if sed == constraints.keep else 'nulls'} '{sed.name}', whose table runs from {sed.freq_ghz[0]:g} to "
                    f"{sed.freq_ghz[-1]:g} GHz, but the channels of {name} need {min(needed):g} to {max(needed):g} GHz"
                )
    return ""


def check_components(methods: Iterable[Method], components: Collection[str]) -> None:
    """Stop if a method's solver needs a component that the dataset lacks."""
    for solver in dict.fromkeys(method.scales[0].solver for method in methods):
        for component, cure in SOLVERS[solver].needs:
            if component not in components:
                raise CmilcError(f"the method '{solver}' {cure}.")


@dataclass(frozen=True)
class MethodList:
    """The config's methods that are sound in themselves. Which of them fit depends on a dataset's scales."""

    entries: tuple[MethodConfig, ...]
    default: Constraints
    seds: Mapping[str, TabulatedSed]
    named: bool

    @classmethod
    def read(cls, config: Config, problems: Problems) -> "MethodList":
        """Check the definitions once, for all datasets."""
        seds = {}
        for name, named in config.seds.items():
            with problems.collecting("seds: "):
                if name.lower() in RESERVED_MOMENTS:
                    raise CmilcError(f"'{name}' is the name of a built-in moment. Choose another.")
                # If the file is unreadable, this stand-in spares its methods a second, misleading fault.
                seds[name] = TabulatedSed(name, (0.0, float("inf")), (1.0, 1.0))
                seds[name] = read_sed(name, named.address())
        default = Constraints(
            pivots=Pivots(**config.pivots.model_dump()), domain=Domain(default_ilc_bias(config.needlets))
        )
        entries: dict[str, MethodConfig] = {}
        for entry in config.methods or [MethodConfig(name=name) for name in built_in()]:
            with problems.collecting():
                # The peaks of other shapes than the cosine follow from each dataset's lmax.
                own = [peak for one in entry.scales for peak in one.peaks or ()] * (config.needlets.shape != "cosine")
                name = _resolve_method(entry, default, [*config.needlets.peaks, *own], seds).name
                if name in entries:
                    raise CmilcError(f"methods: '{name}' is listed twice. Keep one.")
                entries[name] = entry
        return cls(tuple(entries.values()), default, seds, named=config.methods is not None)

    def fitting(self, needlets: Needlets, bands: Sequence[Sequence[Band]], problems: Problems) -> list[Method]:
        """Return the methods that each scale's `bands` can carry. A misfit is a fault only if the user named it."""
        methods, skipped = [], {}
        for entry in self.entries:
            with problems.collecting():
                method = _resolve_method(entry, self.default, needlets.peaks, self.seds)
                if not (reason := _misfit(method, bands, needlets.peaks)):
                    methods.append(method)
                elif self.named:
                    raise CmilcError(f"{reason}. Remove it from `methods`, or change what it nulls.")
                else:
                    skipped[method.name] = reason
        if skipped:
            problems.notes.append(f"skipping {', '.join(skipped)}: {next(iter(skipped.values()))}.")
        return methods
