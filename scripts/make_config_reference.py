"""Write the key reference at the end of docs/config.md, from the config's schema.

Usage: python scripts/make_config_reference.py
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from pydantic.fields import FieldInfo

from cmilc_hpc.config.entries import FileConfig, FootprintConfig, MapConfig, MaskConfig
from cmilc_hpc.config.schema import Config, MethodConfig, ScaleConfig
from cmilc_hpc.config.values import Section

PAGE = Path(__file__).resolve().parents[1] / "docs/config.md"
MARK = "<!-- scripts/make_config_reference.py writes the rest of this page from config/schema.py. -->"
_INHERITED = {ScaleConfig: MethodConfig, MapConfig: FileConfig, MaskConfig: FileConfig, FootprintConfig: MapConfig}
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


def page() -> str:
    """Return the page, with its reference brought up to date."""
    return "\n".join([PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK, "", *_tables(Config, "", set())])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
