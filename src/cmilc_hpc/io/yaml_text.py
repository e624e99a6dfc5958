"""YAML 1.2, through ruamel.yaml: 1e-3 is a number, and `no` is text."""

import io
import re
import warnings
from collections.abc import Mapping
from itertools import chain
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.composer import Composer, MaxDepthExceededError
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode
from ruamel.yaml.representer import SafeRepresenter

from cmilc_hpc.common import CmilcError

# Guards on time and memory, far above any real config: aliases of aliases can grow exponentially.
MAX_VALUES = 100_000
MAX_CHARACTERS = 5_000_000
MAX_DEPTH = 40
_TOO_LARGE = (
    f"too large for a config. With its aliases written out, it may have {MAX_VALUES:,} values, {MAX_CHARACTERS:,} "
    f"characters and {MAX_DEPTH} levels. Look for aliases (*name) of aliases, or of themselves."
)
_TAG = "tag:yaml.org,2002:"
# Any other spelling stays text, or a name such as 007, 2024_01 or a date would be changed. The schema still reads
# 010 as ten, and yes as true, where it expects those.
_SPELLINGS = {"bool": "(?i)true|false", "int": "[-+]?(0|[1-9][0-9]*)", "float": "[-+.0-9eE]+"}
_NEEDS_NO_QUOTES = re.compile(r"(?!(y|n|yes|no|on|off|true|false|null)$)([^\W\d]|/)[\w./+-]*", re.IGNORECASE)


def check_size(value: Any) -> None:
    """Refuse a value, or a tree of nodes, that is too large once its aliases are expanded. This takes bounded time."""
    pending = [(value, 0)]
    values, characters = 1, 0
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
            raise CmilcError(_TOO_LARGE)


class _Composer(Composer):
    """Stops at the limit, where a long text would be read to its end first."""

    count = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.count += 1
        if self.count > MAX_VALUES:
            raise CmilcError(_TOO_LARGE)
        return super().compose_node(parent, index)


class _Constructor(SafeConstructor):
    def construct_document(self, node: Any) -> Any:
        check_size(node)  # before the merge keys are written out
        return super().construct_document(node)

    def flatten_mapping(self, node: Any) -> None:
        """Take keys as they were typed, and refuse a repeated one, which ruamel lets pass beside a merge key."""
        seen = set()
        for place, (key, value) in enumerate([] if node.merge else node.value):
            if not isinstance(key, ScalarNode):
                raise MarkedYAMLError(problem="a list or a section is used as a key", problem_mark=key.start_mark)
            if key.value in seen:
                raise MarkedYAMLError(problem=f"the key {key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(key.value)
            if key.tag != f"{_TAG}merge":
                node.value[place] = ScalarNode(f"{_TAG}str", key.value), value
            elif isinstance(value, ScalarNode):
                raise MarkedYAMLError(problem="<< needs a section to merge", problem_mark=key.start_mark)
        super().flatten_mapping(node)

    def construct_as_typed(self, node: Any) -> Any:
        text, spelling = self.construct_scalar(node), _SPELLINGS.get(node.tag.removeprefix(_TAG))
        if spelling and re.fullmatch(spelling, text):
            return SafeConstructor.yaml_constructors[node.tag](self, node)
        return text


for _kind in (*_SPELLINGS, "timestamp", "value", "merge"):
    _Constructor.add_constructor(_TAG + _kind, _Constructor.construct_as_typed)


def parse_yaml(text: str, origin: str) -> Any:
    """Return the value of YAML text. `origin` names it in errors."""
    text = re.sub("[\u200b\ufeff]", "", text).replace("\u00a0", " ")
    # Tabs at the end of a line or after a key mean nothing, but the parser refuses them.
    text = "\n".join(line.rstrip(" \t\r") for line in re.sub(r":\t+", ": ", text).split("\n"))
    yaml = YAML(typ="safe", pure=True)
    yaml.Composer, yaml.Constructor, yaml.max_depth = _Composer, _Constructor, MAX_DEPTH
    try:
        with warnings.catch_warnings(action="ignore"):
            check_size(text)
            return yaml.load(text)
    except (MaxDepthExceededError, CmilcError):
        raise CmilcError(f"{origin}: {_TOO_LARGE}") from None
    except MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise CmilcError(
            f"{origin}{line}: not valid YAML: {error.problem}. Indent with spaces, not tabs, and put single "
            "quotes around paths that hold { } [ ] : # or a backslash."
        ) from None
    except (YAMLError, ValueError, TypeError, LookupError, AssertionError) as error:
        reason = str(error).partition("\n")[0]
        raise CmilcError(f"{origin}: not valid YAML: {reason}. Save the config as plain text.") from None


class _Representer(SafeRepresenter):
    """Writes what YAML 1.1 and 1.2 read alike: 1.0e-05 and not 1e-05, and quotes around text such as `no` or 1:30."""

    def represent_data(self, data: Any) -> Any:
        if isinstance(data, str) and not _NEEDS_NO_QUOTES.fullmatch(data):
            return self.represent_scalar(f"{_TAG}str", data, style="'" if data.isprintable() else '"')
        if isinstance(data, float):
            node = super().represent_data(float(data))
            node.value = re.sub(r"^(-?\d)e", r"\1.0e", node.value)
            return node
        if isinstance(data, list | tuple):
            short = not any(isinstance(item, dict | list | tuple) for item in data) and len(str(data)) <= 100
            return self.represent_sequence(f"{_TAG}seq", data, flow_style=short)
        return super().represent_data(data)

    def ignore_aliases(self, data: Any) -> bool:
        return True


def dump_yaml(value: Any) -> str:
    """Return plain data as YAML, with the keys in their order, and short lists on one line."""
    yaml, stream = YAML(typ="safe", pure=True), io.StringIO()
    yaml.Representer, yaml.width, yaml.default_flow_style = _Representer, MAX_CHARACTERS, False
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.indent(mapping=2, sequence=4, offset=2)
    yaml.dump(value, stream)
    # `parse_yaml` drops these two unless they are escaped. They occur only inside double quotes.
    return stream.getvalue().replace("\u00a0", r"\u00a0").replace("\u200b", r"\u200b")
