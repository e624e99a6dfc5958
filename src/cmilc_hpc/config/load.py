"""From YAML text to a validated config."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.config.schema import Config
from cmilc_hpc.io.text import read_text

_TAG = "tag:yaml.org,2002:"


class _Loader(yaml.SafeLoader):
    """YAML without the surprises of version 1.1: 1e-3 is a number, 010 is ten, and `no` is text.

    The schema still reads yes and no as true and false where it expects those.
    """

    yaml_implicit_resolvers: dict[Any, Any] = {}

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode) and key.tag != f"{_TAG}merge":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"the key '{key.value}' is given twice", key.start_mark)
                seen.add(key.value)
                key.tag = f"{_TAG}str"
        return super().construct_mapping(node, deep)


for _kind, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]*)",
    "float": r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"{_TAG}{_kind}", re.compile(f"^(?:{_pattern})$"), None)


def parse_yaml(text: str, origin: str) -> Any:
    """Return the value of YAML text. `origin` names it in errors."""
    text = re.sub("[\u200b\ufeff]", "", text).replace("\u00a0", " ")
    # Tabs at the end of a line or after a key mean nothing, but the parser refuses them.
    text = re.sub(r"(?m)[ \t]+$", "", re.sub(r":\t+", ": ", text))
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise CmilcError(
            f"{origin}{line}: not valid YAML: {error.problem}. Indent with spaces, not tabs, and put single "
            "quotes around paths that hold { } [ ] : # or a backslash."
        ) from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, RecursionError) as error:
        raise CmilcError(f"{origin}: not valid YAML: {error}. Save the config as plain text.") from None


def _merged(base: Any, changes: Any) -> Any:
    if not (isinstance(base, Mapping) and isinstance(changes, Mapping)):
        return changes
    return {**base, **{key: _merged(base.get(key), value) for key, value in changes.items()}}


def _describe(fault: Mapping[str, Any]) -> str:
    """Return one of pydantic's faults as `key: what is wrong`."""
    place, found = fault["loc"], f"found {fault['input']!r:.60}"
    match fault["type"]:
        case "value_error":
            message = str(fault["ctx"]["error"])
        case "extra_forbidden":
            place, message = place[:-1], f"unknown key '{place[-1]}'. {fault['input']}"
        case "missing" if isinstance(place[-1], int):
            place, message = place[:-1], f"{found}, but a list of two is needed."
        case "missing":
            message = "this is required. Add it."
        case "model_type" | "dict_type":
            message = f"{found}, but a section of keys and values is needed."
        case "tuple_type":
            message = f"{found}, but a list of two is needed."
        case "string_pattern_mismatch":
            message = f"{found}, which holds a control character. Put single quotes around text with a backslash."
        case _:
            message = f"{found}. {fault['msg'].replace('Input', 'It').replace(' after validation', '')}."
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place)
    return f"{key[1:]}: {message}" if key else message


def validate(raw: Any, origin: str) -> Config:
    """Return the config, or raise one error that lists every fault."""
    if not isinstance(raw, dict):
        raise CmilcError(f"{origin}: a config needs a `datasets:` section. `cmilc init` writes one to start from.")
    try:
        return Config.model_validate(raw)
    except ValidationError as error:
        raise CmilcError("\n".join(f"{origin}: {_describe(fault)}" for fault in error.errors())) from None


def load_config(paths: Sequence[str | Path], overrides: Mapping[str, Any] | None = None) -> Config:
    """Read config files, of which later ones change earlier ones, and `overrides` change all."""
    raw = None
    for path in paths:
        raw = _merged(raw, parse_yaml(read_text(path), str(path)))
    return validate(_merged(raw, overrides) if overrides else raw, " + ".join(map(str, paths)))
