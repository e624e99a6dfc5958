"""A config spelt out: with absolute paths, so that it runs from any folder, and with the defaults that a run took."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

from cmilc_hpc.config.entries import FileConfig, TracerConfig, expand_home
from cmilc_hpc.config.frames import SHAPES, default_ilc_bias
from cmilc_hpc.config.plan import Dataset, Plan
from cmilc_hpc.config.schema import Config, DatasetConfig
from cmilc_hpc.config.values import Section
from cmilc_hpc.config.variations import REFERENCES
from cmilc_hpc.ilc.methods import FOREGROUNDS, NULL_TESTS
from cmilc_hpc.io.instrument import built_in_table
from cmilc_hpc.sky.foregrounds import FOREGROUND_MODELS

# The keys that name a file as plain text. Any other file is a `FileConfig`.
PATH_KEYS = ("file", "instrument", "bandpowers", "signal", "noise", "covariance")
# A key of these that is left out is inherited, or comes from a file's header, and so has no default to spell out.
AS_WRITTEN = (
    "methods",
    "seds",
    "theory",
    "maps",
    "mask",
    "footprint",
    "overrule",
    "vary",
    "foregrounds",
    "noise",
    "noise_splits",
)


def _section_in(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def _absolute(value: Any, section: type[Section], key: str) -> Any:
    """Return the value of a section's key with absolute paths. The key may be dotted, as those of `vary` are."""
    name, _, rest = key.strip().lower().partition(".")
    while rest.partition(".")[0].isdecimal():
        rest = rest.partition(".")[2]
    inner = _section_in(section.model_fields[name].annotation)
    if rest:
        return _absolute(value, inner, rest) if inner else value
    if isinstance(value, list | tuple):
        return [_absolute(entry, section, name) for entry in value]
    if isinstance(value, Mapping) and name == "vary":
        return with_absolute_paths(value, section)
    if isinstance(value, Mapping) and name in ("datasets", "seds") and inner:  # Their keys are the user's names.
        return {
            own: with_absolute_paths(entry, inner) if isinstance(entry, Mapping) else _absolute(entry, section, name)
            for own, entry in value.items()
        }
    if isinstance(value, Mapping):
        return with_absolute_paths(value, inner) if inner else value
    if not isinstance(value, str) or not (name in PATH_KEYS or (inner and issubclass(inner, FileConfig))):
        return value
    is_built_in = name == "instrument" and built_in_table(value)
    is_word = TracerConfig in (section, inner) and value.lower() == FOREGROUNDS
    return value if is_built_in or is_word else str(Path(expand_home(value)).absolute())


def with_absolute_paths(keys: Mapping[str, Any], section: type[Section] = Config) -> dict[str, Any]:
    """Return a valid section of a config with the path of every input made absolute."""
    return {key: _absolute(value, section, key) for key, value in keys.items()}


def _with_defaults(section: Section) -> dict[str, Any]:
    written = section.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    filled = section.model_dump(mode="json", exclude_none=True)
    return {
        key: written[key] if key in AS_WRITTEN else value
        for key, value in filled.items()
        if key not in AS_WRITTEN or key in written
    }


def _dataset_keys(given: DatasetConfig) -> dict[str, Any]:
    keys = _with_defaults(given)
    if given.sky:
        foreign = {key for model in FOREGROUND_MODELS.values() for key in model.keys}
        foreign -= set(FOREGROUND_MODELS[given.sky.model].keys)
        sky = _with_defaults(given.sky)
        keys["sky"] = {key: value for key, value in sky.items() if key not in foreign}
    return keys


def _common(values: Sequence[Any]) -> Any:
    """Return what some values agree in, or None."""
    first = values[0]
    if all(value == first for value in values):
        return first
    if all(isinstance(value, dict) for value in values):
        shared = {key: _common([value.get(key) for value in values]) for key in first}
        return {key: value for key, value in shared.items() if value is not None}
    if all(isinstance(value, list) and len(value) == len(first) for value in values):
        entries = [_common(column) for column in zip(*values, strict=True)]
        return [{} if entry is None else entry for entry in entries] if any(entries) else None
    return None


def _datasets(config: Config) -> dict[str, Any]:
    """Return the datasets as the user listed them: variations go back into one dataset with a `vary`."""
    members: dict[str, list[str]] = {}
    for name in config.datasets:
        members.setdefault(config.variations[name].grid if name in config.variations else name, []).append(name)
    datasets = {}
    for grid, names in members.items():
        datasets[grid] = keys = _common([_dataset_keys(config.datasets[name]) for name in names])
        if variations := [config.variations[name].values for name in names if name in config.variations]:
            keys["vary"] = {
                key: list({repr(own[key]): own[key] for own in variations}.values()) for key in variations[0]
            }
            for key in set(REFERENCES) - keys.keys() - keys["vary"].keys():
                if (target := getattr(config.datasets[names[0]], key)) in config.variations:
                    keys[key] = config.variations[target].grid
    return datasets


def _chosen_for(dataset: Dataset, config: Config) -> dict[str, Any]:
    """Return what a dataset's maps made of the defaults that follow from them."""
    analysis = dataset.analysis
    frame = {"peaks": analysis.needlets.peaks, **analysis.needlets.parameters()}
    needlets = {key: frame[key] for key in SHAPES[config.needlets.shape].keys if frame.get(key)}
    return {
        "methods": [
            method.name for method in dataset.reported.values() if method.name != NULL_TESTS or not method.is_robust
        ],
        "lmax": analysis.lmax,
        "needlets": {key: list(value) if isinstance(value, tuple) else value for key, value in needlets.items()},
        "spectra": {"lmax": dataset.fit_lmax},
    }


def as_run(config: Config, plan: Plan) -> dict[str, Any]:
    """Return the keys of a config that gives the same results. A default that differs between datasets is left out."""
    keys = _with_defaults(config) | {"datasets": _datasets(config)}
    written = config.model_dump(mode="json", exclude_unset=True)
    choices = [_chosen_for(dataset, config) for dataset in plan.datasets.values()]
    chosen = _common(choices) if len(choices) == len(config.datasets) else {}
    needlets = {"shape": config.needlets.shape, "ilc_bias": default_ilc_bias(config.needlets)}
    keys["needlets"] = needlets | chosen.get("needlets", {}) | written.get("needlets", {})
    del keys["lmax"], keys["spectra"]["lmax"]
    keys["spectra"] |= chosen.get("spectra", {}) | written.get("spectra", {}) | {"lmin": config.spectra.first_ell}
    for key in ("lmax", "methods"):
        if (value := written.get(key, chosen.get(key))) and all(
            choice[key] == value or key in written for choice in choices
        ):
            keys[key] = value
    return with_absolute_paths({key: keys[key] for key in Config.model_fields if key in keys})
