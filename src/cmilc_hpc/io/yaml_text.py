"""YAML 1.2, through ruamel.yaml: 1e-3 is a number, and `no` is text.

Values are taken from ruamel's parsed nodes and not from its `load`, which expands merge keys before their size can
be checked, and would turn a name such as 2024_01, 007 or 1.10 into another.
"""

import io
import json
import re
import warnings
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.composer import MaxDepthExceededError
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from cmilc_hpc.common import CmilcError

MAX_VALUES = 100_000
MAX_CHARACTERS = 5_000_000
MAX_DEPTH = 40
_TAG = "tag:yaml.org,2002:"
# Any other spelling stays text. The schema still reads 010 as ten, and yes as true, where it expects those.
_SCALARS: dict[str, tuple[str, Any]] = {
    "null": (".*", lambda text: None),
    "bool": ("(?i)true|false", lambda text: text.lower() == "true"),
    "int": ("[-+]?(0|[1-9][0-9]*)", int),
    "float": (r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", float),
}
_NEEDS_NO_QUOTES = re.compile(r"(?!(y|n|yes|no|on|off|true|false|null)$)([^\W\d]|/)[\w./+-]*", re.IGNORECASE)


def _too_large(origin: str) -> CmilcError:
    return CmilcError(
        f"{origin}: too large for a config. With its aliases written out, it may have {MAX_VALUES:,} values, "
        f"{MAX_CHARACTERS:,} characters and {MAX_DEPTH} levels. Look for aliases (*name) of aliases, or of themselves."
    )


def check_size(value: Any, origin: str) -> None:
    """Refuse a value, or a tree of nodes, that is too large once its aliases are expanded. This takes bounded time."""
    pending, values, characters = [(value, 0)], 1, 0
    while pending:
        item, depth = pending.pop()
        if isinstance(item, Node):
            item = list(chain(*item.value)) if isinstance(item, MappingNode) else item.value
        if isinstance(item, str | bytes):
            characters += len(item)
        elif isinstance(item, Mapping | list | tuple | set):
            parts = [*item, *item.values()] if isinstance(item, Mapping) else item
            values += len(parts)
            pending += [(part, depth + 1) for part in parts]
        if values > MAX_VALUES or characters > MAX_CHARACTERS or depth > MAX_DEPTH:
            raise _too_large(origin)


def parse_yaml(text: str, origin: str) -> Any:
    """Return the value of YAML text. `origin` names it in errors."""
    check_size(text, origin)
    text = re.sub("[\u200b\ufeff]", "", text).replace("\u00a0", " ")
    # Tabs at the end of a line or after a key mean nothing, but the parser refuses them.
    text = "\n".join(line.rstrip(" \t\r") for line in re.sub(r":\t+", ": ", text).split("\n"))
    yaml = YAML(typ="safe", pure=True)
    yaml.max_depth = MAX_DEPTH
    try:
        with warnings.catch_warnings(action="ignore"):
            root = yaml.compose(text)
        check_size(root, origin)
        return None if root is None else _value(root)
    except MaxDepthExceededError:
        raise _too_large(origin) from None
    except MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise CmilcError(
            f"{origin}{line}: not valid YAML: {error.problem}. Indent with spaces, not tabs, and put single "
            "quotes around paths that hold { } [ ] : # or a backslash."
        ) from None
    except (YAMLError, ValueError, LookupError, AssertionError) as error:
        found = str(error).partition("\n")[0]
        raise CmilcError(f"{origin}: not valid YAML: {found}. Save the config as plain text.") from None


def _value(node: Node) -> Any:
    if not str(node.tag).startswith(_TAG):
        raise MarkedYAMLError(problem=f"the tag '{node.tag}' is unknown", problem_mark=node.start_mark)
    if isinstance(node, SequenceNode):
        return [_value(item) for item in node.value]
    if isinstance(node, MappingNode):
        return _mapping(node.value)
    pattern, convert = _SCALARS.get(str(node.tag).removeprefix(_TAG), ("", str))
    return convert(node.value) if re.fullmatch(pattern, node.value) else node.value


def _mapping(pairs: Iterable[tuple[Node, Node]]) -> dict[str, Any]:
    """Return a mapping whose keys are text, as they were typed. Its own keys outrank those merged in with <<."""
    own: dict[str, Any] = {}
    merged: dict[str, Any] = {}
    for key, value in pairs:
        if not isinstance(key, ScalarNode):
            raise MarkedYAMLError(problem="a list or a section is used as a key", problem_mark=key.start_mark)
        if key.tag == f"{_TAG}merge":
            for source in reversed(value.value) if isinstance(value, SequenceNode) else [value]:
                if not isinstance(source, MappingNode):
                    raise MarkedYAMLError(problem="<< needs a section to merge", problem_mark=key.start_mark)
                merged |= _mapping(source.value)
        elif key.value in own:
            raise MarkedYAMLError(problem=f"the key {key.value!r} is given twice", problem_mark=key.start_mark)
        else:
            own[key.value] = _value(value)
    return merged | own


def _node(value: Any) -> Node:
    """Return what YAML 1.1 and 1.2 read alike: 1.0e-05 and not 1e-05, and quotes around text such as `no` or 1:30."""
    if isinstance(value, Mapping):
        return MappingNode(f"{_TAG}map", [(_node(key), _node(item)) for key, item in value.items()], flow_style=False)
    if isinstance(value, list | tuple):
        items = [_node(item) for item in value]
        short = all(isinstance(item, ScalarNode) for item in items) and len(str(value)) <= 100
        return SequenceNode(f"{_TAG}seq", items, flow_style=short)
    if isinstance(value, str):
        style = None if _NEEDS_NO_QUOTES.fullmatch(value) else "'" if value.isprintable() else '"'
        return ScalarNode(f"{_TAG}str", value, style=style)
    if isinstance(value, float):
        text = re.sub(r"^(-?\d)e", r"\1.0e", repr(float(value)))
        return ScalarNode(f"{_TAG}float", re.sub("inf|nan", r".\g<0>", text))
    return ScalarNode(_TAG + ("null" if value is None else type(value).__name__), json.dumps(value))


def dump_yaml(value: Any) -> str:
    """Return plain data as YAML, with the keys in their order, and short lists on one line."""
    yaml, stream = YAML(typ="safe", pure=True), io.StringIO()
    yaml.width = MAX_CHARACTERS
    yaml.indent(mapping=2, sequence=4, offset=2)
    yaml.serialize(_node(value), stream)
    # `parse_yaml` drops these two unless they are escaped. They occur only inside double quotes.
    return stream.getvalue().replace("\u00a0", r"\u00a0").replace("\u200b", r"\u200b")
