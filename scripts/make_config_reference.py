"""Write the keys and the methods in docs/config.md, and the commands in docs/commands.md, from the code.

Usage: python scripts/make_config_reference.py
"""

import json
import re
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any, get_args

import yaml
from pydantic.fields import FieldInfo

from cmilc_hpc.cli import _parser
from cmilc_hpc.config.entries import FileConfig, FootprintConfig, MapConfig, MaskConfig, TracerConfig
from cmilc_hpc.config.schema import Config, MethodConfig, ScaleConfig
from cmilc_hpc.config.values import Section

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGES = ("config.md", "commands.md")
GENERATED = re.compile(r"(?P<start><!-- generated: (?P<part>\w+) -->).*?(?P<end><!-- end -->)", re.DOTALL)
_INHERITED = {
    ScaleConfig: MethodConfig,
    MapConfig: FileConfig,
    MaskConfig: FileConfig,
    TracerConfig: FileConfig,
    FootprintConfig: MapConfig,
}
_LIMITS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "ge": "≥", "gt": ">", "le": "≤"}


def _section(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section, get_args(annotation))), None)


def _limits(schema: dict[str, Any]) -> str:
    own = [f"{sign} {schema[key]:g}" for key, sign in _LIMITS.items() if key in schema]
    inner = [*schema.get("anyOf", []), schema.get("items"), schema.get("additionalProperties")]
    return ", ".join(filter(None, [*own, *(_limits(one) for one in inner if isinstance(one, dict))]))


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default_factory or field.default in (None, [], {}, ""):
        return ""
    return f"`{json.dumps(field.default).replace(chr(34), '')}`"


def _tables(model: type[Section], path: str, seen: set[type[Section]]) -> Iterator[str]:
    """Yield the lines of a section's table, then those of the sections inside it."""
    seen.add(model)
    yield from (f"### {f'`{path}`' if path else 'Top level'}", "", str(model.__doc__), "")
    yield from ("| Key | Default | Range | Meaning |", "|---|---|---|---|")
    schemas = model.model_json_schema()["properties"]
    inherited = _INHERITED.get(model, Section).model_fields
    fields = {key: field for key, field in model.model_fields.items() if key not in inherited}
    for key, field in fields.items():
        yield f"| `{key}` | {_default(field)} | {_limits(schemas[key])} | {field.description} |"
    yield ""
    # The top level's sections come first, so that `pivots` is listed there and not under a method.
    keys = {one: key for key, field in reversed(fields.items()) if (one := _section(field.annotation))}
    inside = {key: one for key in fields for one in keys if keys[one] == key and one not in seen}
    seen.update(inside.values())
    for key, section in inside.items():
        suffix = {"datasets": ".NAME", "methods": "[]", "scales": "[]", "overrule": "[]"}.get(key, "")
        title = {FileConfig: "FILE", MapConfig: "MAPS"}.get(section, f"{path}.{key}{suffix}".lstrip("."))
        yield from _tables(section, title, seen)


def _keys() -> Iterator[str]:
    return _tables(Config, "", set())


def _methods() -> Iterator[str]:
    yield from ("| Method | Nulls |", "|---|---|")
    for method in yaml.safe_load((files("cmilc_hpc") / "data/methods.yaml").read_text(encoding="utf-8")):
        nulled = f"`{', '.join(method['moments'])}`" if method["moments"] else "Nothing"
        for scale in method.get("scales", ()):
            nulled += f", but `{', '.join(scale['moments'])}` in the scales that peak below l = {scale['peak_below']}"
        yield f"| `{method['name']}` | {nulled} |"


def _commands() -> Iterator[str]:
    yield from ("| Command | Use it to |", "|---|---|")
    (commands,) = (action.choices for action in _parser()._actions if action.dest == "command")
    for command in commands.values():
        usage = " ".join(word for word in command.format_usage().split()[1:] if word != "[-h]")
        yield f"| `{usage}` | {command.description[0].upper()}{command.description[1:]} |"


def page(name: str) -> str:
    """Return a page, with each of its generated parts brought up to date."""
    parts = {"keys": _keys, "methods": _methods, "commands": _commands}

    def written(found: re.Match[str]) -> str:
        return "\n\n".join([found["start"], "\n".join(parts[found["part"]]()).strip(), found["end"]])

    return GENERATED.sub(written, (DOCS / name).read_text(encoding="utf-8"))


if __name__ == "__main__":
    for name in PAGES:
        (DOCS / name).write_text(page(name), encoding="utf-8")
