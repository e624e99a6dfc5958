"""From YAML files to a validated config."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.plan import Variation
from cmilc_hpc.config.schema import Config
from cmilc_hpc.config.variations import expand
from cmilc_hpc.io.cells import is_number
from cmilc_hpc.io.text import located, read_text
from cmilc_hpc.io.yaml_text import check_size, parse_yaml


def _merged(base: Any, changes: Any) -> Any:
    if not (isinstance(base, Mapping) and isinstance(changes, Mapping)):
        return changes
    return {**base, **{key: _merged(base.get(key), value) for key, value in changes.items()}}


def _as_written(location: tuple[Any, ...], variations: Mapping[str, Variation]) -> tuple[Any, ...]:
    """Return where in the user's own config a key of a variation comes from."""
    if location[:1] != ("datasets",) or len(location) < 2 or not (variation := variations.get(location[1])):
        return location
    key = ".".join(part for part in location[2:] if isinstance(part, str)) + "."
    is_varied = any(key.startswith(f"{varied}.") for varied in variation.values)
    return "datasets", variation.grid, *["vary"] * is_varied, *location[2:]


def _describe(fault: Mapping[str, Any], variations: Mapping[str, Variation]) -> str:
    """Return one of pydantic's faults as `key: what is wrong`."""
    location = _as_written(fault["loc"], variations)
    got = f"found {fault['input']!r:.60}"
    match fault["type"]:
        case "value_error":
            message = str(fault["ctx"]["error"])
        case "extra_forbidden" if is_number(str(location[-1])):
            cure = "A comma ends a value, so write a list in brackets, and decimals with a point."
            location, message = location[:-1], f"unknown key '{location[-1]}'. {cure}"
        case "extra_forbidden":  # `Section` has put a hint in the place of the value.
            location, message = location[:-1], f"unknown key '{location[-1]}'. {fault['input']}"
        case "missing" if isinstance(location[-1], int):
            location, message = location[:-1], f"{got}, but a list of two is needed."
        case "missing":
            message = "this is required. Add it."
        case "model_type" | "dict_type":
            message = f"{got}, but a section of keys and values is needed."
        case "too_long" if fault["ctx"]["max_length"] > 2:
            message = f"{len(fault['input'])} entries are past the limit of {fault['ctx']['max_length']}. Give fewer."
        case "tuple_type":
            message = f"{got}, but a list of two is needed."
        case "string_pattern_mismatch":
            message = f"{got}, which holds a control character. Put single quotes around text with a backslash."
        case _:
            message = f"{got}. {fault['msg'].replace('Input', 'It').replace(' after validation', '')}."
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    return f"{key[1:]}: {message}" if key else message


def _no_sections(origin: str) -> CmilcError:
    return CmilcError(f"{origin}: a config needs a `datasets:` section. `cmilc init` writes one to start from.")


def validate(raw: Any, origin: str) -> Config:
    """Return the config, or raise one error that lists every fault."""
    if not raw or not isinstance(raw, dict):
        raise _no_sections(origin)
    with located(origin):
        check_size(raw)
        expanded, variations = expand(raw)
    try:
        config = Config.model_validate(expanded, context=[])
    except ValidationError as error:
        faults = dict.fromkeys(f"{origin}: {_describe(fault, variations)}" for fault in error.errors())
        raise CmilcError("\n".join(faults)) from None
    config.variations.update(variations)
    return config


def read_config(paths: Sequence[str | Path], overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the keys of config files, of which later ones change earlier ones, and `overrides` change all."""
    raw: dict[str, Any] = {}
    for path in paths:
        changes = parse_yaml(read_text(path), str(path))
        if not isinstance(changes, dict | None):
            raise _no_sections(str(path))
        raw = _merged(raw, changes or {})
    return _merged(raw, overrides or {})


def load_config(paths: Sequence[str | Path], overrides: Mapping[str, Any] | None = None) -> Config:
    """Return the config that `read_config` finds."""
    return validate(read_config(paths, overrides), " + ".join(map(str, paths)))
