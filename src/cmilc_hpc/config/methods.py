"""From the config's methods to the constraints of each scale."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.resources import files
from typing import Any

from cmilc_hpc.common import CmilcError, suggest
from cmilc_hpc.config.entries import TracerConfig
from cmilc_hpc.config.frames import default_ilc_bias
from cmilc_hpc.config.patterns import is_named
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import Config, ConstraintsConfig, MethodConfig, ScaleConfig
from cmilc_hpc.ilc.methods import CONSTRAINED, FOREGROUNDS, ROBUST, Constraints, Domain, Method
from cmilc_hpc.ilc.pivots import LEAST_CHANNELS
from cmilc_hpc.ilc.solvers import SOLVERS, caveat_of, traits_of
from cmilc_hpc.io.frequency_tables import read_sed
from cmilc_hpc.io.text import located
from cmilc_hpc.io.yaml_text import parse_yaml
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.moments import CMB, MOMENTS, Pivots, TabulatedSed, mixing_matrix
from cmilc_hpc.sphere.needlets import Needlets

# A user's spectrum or method may take the name of any built-in one but these, and then replaces it. These lists must
# not grow, or a new built-in name would break the configs that use it already.
RESERVED_MOMENTS = {"sync", "sync_beta", "sync_beta2", "tsz", "free_free"}
RESERVED_MOMENTS |= {"dust", "dust_beta", "dust_temp", "dust_beta2", "dust_temp2", "dust_beta_temp"}
RESERVED_SOLVERS = ("auto",)
# The keys that every solver obeys, and those of a plain definition.
COMMON_KEYS = {"name", "base", "scales", "peaks", "peak_below", "pivots", "masked_weight", "local_pivots"}
PLAIN_KEYS = {*COMMON_KEYS, *ConstraintsConfig.model_fields}


@cache
def built_in() -> dict[str, MethodConfig]:
    """Return the paper's methods, by name."""
    table = parse_yaml((files("cmilc_hpc") / "data/methods.yaml").read_text(), "methods.yaml")
    return {entry["name"]: MethodConfig.model_validate(entry) for entry in table}


def _built_in_names() -> dict[str, str]:
    return {name.lower(): name for name in (*built_in(), *SOLVERS) if name != CONSTRAINED}


def _is_robust(config: MethodConfig) -> bool:
    """Say whether an entry is the built-in `robust`, which takes no keys. A user's definition may have that name."""
    return config.model_fields_set == {"name"} and config.name.lower() == ROBUST


def _hides_a_solver(config: MethodConfig) -> bool:
    """Say whether a plain definition, with moments and no base, has the name of a solver."""
    plain = config.base is None and config.moments is not None and config.model_fields_set <= PLAIN_KEYS
    return plain and _built_in_names().get(config.name.lower()) in SOLVERS.keys() - RESERVED_SOLVERS


def _base_of(config: MethodConfig) -> str | None:
    """Return the built-in method or the solver that an entry starts from."""
    known = _built_in_names()
    named_only = config.model_fields_set == {"name"}
    namesake = known.get(config.name.lower())
    if not named_only and namesake in (*built_in(), *RESERVED_SOLVERS):
        raise CmilcError(f"methods: '{config.name}' is built in. Give your own method another name.")
    base = config.name if named_only else config.base or (None if _hides_a_solver(config) else namesake)
    if (base or config.name).lower() == ROBUST and not (config.moments is not None or config.keep):
        raise CmilcError("methods: 'robust' has no settings, and is no base. List it by its name alone.")
    if base is not None and base.lower() not in known:
        raise CmilcError(f"methods: unknown method '{base}'. {suggest(base, [*known.values(), ROBUST])}")
    if base is None and config.moments is None and config.keep is None:
        raise CmilcError(f"methods: '{config.name}' needs `moments`, `keep`, or a built-in method as its `base`.")
    return base and known[base.lower()]


def _check_keys(config: MethodConfig, solver: str) -> None:
    """Stop on a key that the solver would ignore."""

    def keys_of(name: str) -> set[str]:
        return {*SOLVERS[name].keys, *SOLVERS[name].settings, *(["channels"] if SOLVERS[name].per_channel else [])}

    for key in sorted({key for section in (config, *config.scales) for key in section.model_fields_set} - COMMON_KEYS):
        if key in keys_of(solver):
            continue
        if solver == CONSTRAINED:
            owner = next(name for name in SOLVERS if key in keys_of(name))
            raise CmilcError(f"`{key}` is for {owner}. Remove it, or set `base: {owner}`.")
        does = "chooses its own moments" if "moments" not in keys_of(solver) else f"has no use for `{key}`"
        raise CmilcError(f"'{solver}' {does}. Remove `{key}`, or change `base`.")


def _spectrum(name: str, seds: Mapping[str, TabulatedSed]) -> str | TabulatedSed:
    """Return the user's spectrum of a name, or else the built-in one."""
    if name not in seds and name.lower() not in MOMENTS:
        raise CmilcError(f"unknown moment '{name}'. {suggest(name, [*MOMENTS, *seds])}")
    return seds.get(name) or next((sed for key, sed in seds.items() if key.lower() == name.lower()), name.lower())


def _hashable(value: Any) -> Any:
    if isinstance(value, TracerConfig):
        return value.label
    return tuple(value) if isinstance(value, list) else value


def _method_wide(config: MethodConfig, default: Constraints, seds: Mapping[str, TabulatedSed]) -> Constraints:
    """Return the constraints with what is the same in all of a method's scales."""
    solver = SOLVERS[default.solver]
    settings = tuple((key, _hashable(getattr(config, key)) or usual) for key, usual in solver.settings.items())
    keep = FOREGROUNDS if solver.per_channel else _spectrum(config.keep, seds) if config.keep else CMB
    if config.local_pivots and keep != CMB:
        raise CmilcError("local pivots change the foregrounds, and keep only the CMB. Remove `local_pivots`.")
    return replace(default, keep=keep, settings=settings, local_pivots=config.local_pivots)


def _with_change(old: Constraints, change: ConstraintsConfig, seds: Mapping[str, TabulatedSed]) -> Constraints:
    lookup = partial(_spectrum, seds=seds)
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
    base = _base_of(config)
    layers = [config]
    if base in SOLVERS:
        default = replace(default, solver=base)
    elif base is not None:
        layers.insert(0, built_in()[base])
    with located(f"methods: '{config.name}'"):
        _check_keys(config, default.solver)
        if stray := sorted({peak for change in config.scales for peak in change.peaks or ()} - set(peaks)):
            raise CmilcError(f"no scale peaks at {stray}. Use those of the needlets: {list(peaks)}.")
        scales = []
        for peak in peaks:
            constraints = _method_wide(config, default, seds)
            for layer in layers:
                for change in (layer, *(change for change in layer.scales if _applies(change, peak))):
                    constraints = _with_change(constraints, change, seds)
            if len(set(constraints.all_moments)) < len(constraints.all_moments):
                raise CmilcError("a moment is listed twice, in `moments` or `partial`. Keep one.")
            if constraints.keep in constraints.all_moments:
                kept = getattr(constraints.keep, "name", constraints.keep)
                cure = f"Add `base: {config.name}`" if _hides_a_solver(config) else "Set another `keep`"
                raise CmilcError(f"it would both keep and null `{kept}`. {cure}, or remove that moment.")
            scales.append(constraints)
    return Method(base if base and config.model_fields_set == {"name"} else config.name, tuple(scales))


def _crossed_entries(config: MethodConfig, listed: Sequence[MethodConfig]) -> Iterator[MethodConfig]:
    """Yield the two entries that a cross names: those of the list, or else built-in ones."""
    if extra := sorted(config.model_fields_set - {"name", "cross"}):
        raise CmilcError(f"a cross has no use for `{extra[0]}`. Give that key to one of its two methods.")
    if config.name.lower() in _built_in_names():
        raise CmilcError("that name is built in. Give the cross another.")
    entries = {key: MethodConfig(name=name) for key, name in _built_in_names().items()}
    entries |= {entry.name.lower(): entry for entry in listed} | {entry.name: entry for entry in listed}
    for name in config.cross or ():
        if (entry := entries.get(name) or entries.get(name.lower())) is None:
            hint = suggest(name, (known.name for known in entries.values() if not known.cross))
            raise CmilcError(f"`cross` names the unknown method '{name}'. {hint}")
        if entry.cross:
            raise CmilcError(f"`cross` names '{name}', which is a cross itself. Name a method that has one map.")
        yield entry


def _resolve_entry(
    config: MethodConfig, listed: Sequence[MethodConfig], resolve: Callable[[MethodConfig], Method]
) -> Method:
    """Return the method of one of the `listed` entries, which may be a cross."""
    if config.cross is None:
        return resolve(config)
    with located(f"methods: '{config.name}'"):
        entries = list(_crossed_entries(config, listed))
    first, second = map(resolve, entries)
    if other := next((part for part in (first, second) if not part.keeps_cmb), None):
        raise CmilcError(f"methods: '{config.name}': '{other.name}' is no map of the CMB. Cross two that are.")
    if first == second:
        raise CmilcError(f"methods: '{config.name}' crosses '{first.name}' with itself. List that method instead.")
    return Method(config.name, (Constraints(),) * len(first.scales), cross=(first, second))


def _on_scalars(method: Method) -> Method:
    """Return a method as it cleans T: with no local pivots, and as a plain cMILC if it acts on Q and U."""
    solver = CONSTRAINED if traits_of(method).maps.polarised else method.scales[0].solver
    scales = tuple(replace(scale, solver=solver, local_pivots=False) for scale in method.scales)
    return replace(method, scales=scales, cross=tuple(map(_on_scalars, method.cross)))


def _for_each_channel(method: Method, names: Sequence[str] | None, channels: Mapping[str, Channel]) -> Iterator[Method]:
    """Yield one method for each named channel, or for all, from a method whose solver is `per_channel`."""
    if stray := [name for name in names or () if not any(is_named(known, name) for known in channels.values())]:
        hint = suggest(stray[0], [channel.name for channel in channels.values()])
        raise CmilcError(f"methods: '{method.name}': there is no channel '{stray[0]}' in any scale. {hint}")
    counts = Counter(channel.name for channel in channels.values())
    for key, channel in channels.items():
        if names is None or any(is_named(channel, name) for name in names):
            scales = tuple(replace(scale, settings=(*scale.settings, ("channel", key))) for scale in method.scales)
            yield Method(f"{method.name}_{channel.name}" + (f"_{key}" if counts[channel.name] > 1 else ""), scales)


def _table_misfit(sed: TabulatedSed, bands: Sequence[Band], scale: str) -> str:
    """Say why a user's table cannot serve the channels of a scale, and the cure, or return ""."""
    needed = [freq for band in bands for freq in band.freq_ghz]
    if not sed.freq_ghz[0] <= min(needed) <= max(needed) <= sed.freq_ghz[-1]:
        return (
            f"whose table runs from {sed.freq_ghz[0]:g} to {sed.freq_ghz[-1]:g} GHz, but the channels of {scale} "
            f"need {min(needed):g} to {max(needed):g} GHz. Extend the table, or check its unit."
        )
    if not mixing_matrix(bands, [sed], Pivots())[:, 1].any():
        return f"which is zero in every channel of {scale}. For a line, give the channels a bandwidth or a bandpass."
    return ""


def _misfit(method: Method, bands: Sequence[Sequence[Band]], peaks: Sequence[int]) -> str:
    """Say why the channels of some scale cannot carry a method, or return "" if all can. A bad table is an error."""
    for scale, (constraints, scale_bands) in enumerate(zip(method.scales, bands, strict=True)):
        name = f"scale {scale} (peak at l = {peaks[scale]})"
        distinct = len(set(scale_bands))
        if constraints.local_pivots and not scale and distinct < LEAST_CHANNELS:
            return f"{method.name} has local pivots, which need {LEAST_CHANNELS} channels, but there are {distinct}"
        if constraints.count > distinct:
            return (
                f"{method.name} has {constraints.count} constraints, but {name} has only {distinct} "
                f"channel{'s' if distinct > 1 else ''} of distinct frequency"
            )
        for sed in (constraints.keep, *constraints.all_moments):
            if isinstance(sed, TabulatedSed) and (fault := _table_misfit(sed, scale_bands, name)):
                does = "keeps" if sed == constraints.keep else "nulls"
                raise CmilcError(f"{method.name} {does} '{sed.name}', {fault}")
    return ""


def check_components(methods: Iterable[Method], components: Collection[str]) -> None:
    """Stop if a method's solver needs a component that the dataset lacks."""
    for constraints in (part.scales[0] for method in methods for part in method.parts):
        if cure := SOLVERS[constraints.solver].lacks(constraints, components):
            raise CmilcError(f"the method '{constraints.solver}' {cure}.")
        if constraints.local_pivots and not {"split_difference", "noise"} & set(components):
            raise CmilcError("`local_pivots` weights the channels by their noise. Give the maps' `splits` or `noise`.")


@dataclass(frozen=True)
class MethodList:
    """The config's valid methods. Which of them fit depends on a dataset's scales.

    `named` says that the user listed them, `robust` that this is among them too, and `scalar` that the field is T.
    """

    entries: tuple[MethodConfig, ...]
    default: Constraints
    seds: Mapping[str, TabulatedSed]
    named: bool
    robust: bool
    scalar: bool = False

    @classmethod
    def read(cls, config: Config, problems: Problems) -> "MethodList":
        """Check the definitions once, for all datasets."""
        seds = {}
        for name, file_config in config.seds.items():
            with problems.collecting("seds: "):
                if name.lower() in RESERVED_MOMENTS:
                    raise CmilcError(f"'{name}' is the name of a built-in moment. Choose another.")
                # If the file is unreadable, this stand-in spares its methods a second, misleading fault.
                seds[name] = TabulatedSed(name, (0.0, float("inf")), (1.0, 1.0))
                seds[name] = read_sed(name, file_config.address())
        default = Constraints(
            pivots=Pivots(**config.pivots.model_dump()), domain=Domain(default_ilc_bias(config.needlets))
        )
        entries: dict[str, MethodConfig] = {}
        listed = config.methods or [MethodConfig(name=name) for name in (*built_in(), ROBUST)]
        robust = any(map(_is_robust, listed))
        listed = [entry for entry in listed if not _is_robust(entry)]
        if robust and any(entry.name.lower() == ROBUST for entry in listed):
            problems.faults.append("methods: 'robust' is listed twice. Give your own method another name.")
        if robust and config.methods and "B" not in config.fields:
            problems.faults.append("methods: 'robust' measures r. Remove it, or set `field` to B.")
        peaks = list(config.needlets.peaks)
        if config.needlets.shape != "cosine":  # Its peaks follow from each dataset's lmax, so allow any here.
            peaks += [peak for entry in listed for change in entry.scales for peak in change.peaks or ()]
        for entry in listed:
            with problems.collecting():
                method = _resolve_entry(
                    entry, listed, partial(_resolve_method, default=default, peaks=peaks, seds=seds)
                )
                if (name := method.name) in entries:
                    raise CmilcError(f"methods: '{name}' is listed twice. Keep one.")
                if method != _on_scalars(method) and config.fields == ["T"]:
                    raise CmilcError(f"methods: '{name}' acts on Q and U. Remove it, or set `field` to E or B.")
                entries[name] = entry
                if caveat := caveat_of(method):
                    problems.notes.append(f"methods: '{name}' is {caveat}.")
                if _hides_a_solver(entry):
                    problems.notes.append(
                        f"methods: '{name}' is a cMILC of your own. For the built-in solver, add `base: {name}`."
                    )
        return cls(tuple(entries.values()), default, seds, named=config.methods is not None, robust=robust)

    def with_method(self, method: MethodConfig, *, last: bool = False) -> "MethodList":
        """Return the methods with this one first or `last`, unless one of its name is among them."""
        is_listed = any(entry.name.lower() == method.name.lower() for entry in self.entries)
        entries = (*self.entries, method) if last else (method, *self.entries)
        return self if is_listed else replace(self, entries=entries)

    def of(self, field: str) -> "MethodList":
        """Return the methods for one of a list of fields. For T, those that act on Q and U are plain cMILCs."""
        return replace(self, scalar=field == "T")

    @property
    def tracers(self) -> dict[str, TracerConfig]:
        """Return the files that the methods follow, by the names that their constraints have for them."""
        tracers = (entry.tracer for entry in self.entries if entry.tracer)
        return {tracer.label: tracer for tracer in tracers if tracer.label != FOREGROUNDS}

    def fitting(
        self,
        needlets: Needlets,
        channels: Mapping[str, Channel],
        scale_channels: Sequence[Sequence[str]],
        problems: Problems,
    ) -> list[Method]:
        """Return the methods that each scale's channels can carry. A misfit is a fault only if the user named it."""
        methods: list[Method] = []
        skipped = {}
        bands = [[channels[key].band for key in keys] for keys in scale_channels]
        used = {key: channel for key, channel in channels.items() if any(key in keys for keys in scale_channels)}
        resolve = partial(_resolve_method, default=self.default, peaks=needlets.peaks, seds=self.seds)
        for entry in self.entries:
            with problems.collecting():
                method = _resolve_entry(entry, self.entries, resolve)
                method = _on_scalars(method) if self.scalar else method
                misfits = (_misfit(part, bands, needlets.peaks) for part in method.parts)
                if not (reason := next(filter(None, misfits), "")):
                    per_channel = traits_of(method).per_channel
                    methods += _for_each_channel(method, entry.channels, used) if per_channel else [method]
                elif self.named:
                    raise CmilcError(f"{reason}. Remove it from `methods`, or change what it nulls.")
                else:
                    skipped[method.name] = reason
        if skipped:
            problems.notes.append(f"skipping {', '.join(skipped)}: {next(iter(skipped.values()))}.")
        if twice := [name for name, count in Counter(method.name for method in methods).items() if count > 1]:
            problems.faults.append(f"methods: two would be named '{twice[0]}', one after its channel. Rename either.")
        return methods
