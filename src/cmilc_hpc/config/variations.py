"""`vary`: one dataset of the config becomes an ordinary dataset for each combination of some of its keys' values."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.plan import Variation
from cmilc_hpc.config.schema import MOST_DATASETS

# The keys by which one dataset names another.
REFERENCES = ("weights_from", "simulations")
# A convention: a longer value goes by its number in a dataset's name.
LONGEST_WORD = 24
EXAMPLE = "such as {depth_scale: [0.7, 1], mask.fsky: [0.4, 0.7]}"


def spelling(section: Mapping[Any, Any], key: str) -> Any:
    """Return a key as a section of the config spells it, since letter case is free."""
    return next((own for own in section if str(own).strip().lower() == key), key)


def _with_value(node: Any, path: Sequence[str], value: Any, name: str = "") -> Any:
    """Return a copy of the section `name`, with the key at `path` set. A number in the path is a place in a list."""
    if not path:
        return value
    if isinstance(node, list):
        place, rest = (int(path[0]), path[1:]) if path[0].isdecimal() else (0 if len(node) == 1 else len(node), path)
        if place >= len(node):
            raise CmilcError(f"`{name}` is a list of {len(node)}. Name an entry by its place from 0, as in {name}.0.")
        return [_with_value(entry, rest, value, name) if index == place else entry for index, entry in enumerate(node)]
    if not isinstance(node, Mapping):  # It is absent, or is in its short form.
        node = {} if node is None else {"count" if name == "realisations" else "file": node}
    key = spelling(node, path[0])
    return {**node, key: _with_value(node.get(key), path[1:], value, path[0])}


def _dotted(vary: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Yield each key with its values. `mask: {fsky: [...]}` is `mask.fsky: [...]`."""
    for own, values in vary.items():
        key = prefix + str(own).strip().lower()
        if isinstance(values, Mapping) and values:
            yield from _dotted(values, f"{key}.")
        elif not isinstance(values, list | tuple) or not values:
            raise CmilcError(f"{key}: found {values!r:.60}, but a list of the values to try is needed.")
        elif key.split(".")[0] == "vary":
            raise CmilcError("`vary` cannot itself be varied. List every key in the one section.")
        elif repeated := [value for index, value in enumerate(values[:MOST_DATASETS]) if value in values[:index]]:
            raise CmilcError(f"{key}: {repeated[0]!r:.60} is given twice. List each value once.")
        else:
            yield key, list(values)


def _word(value: Any) -> str:
    if isinstance(value, Mapping | list | tuple):
        return "-".join(map(_word, value.values() if isinstance(value, Mapping) else value)) or "none"
    if isinstance(value, str):
        return re.sub(r"[^a-z0-9.-]+", "-", re.sub(r"\.[a-z]\w*$", "", PurePath(value).name.lower())).strip("-.")
    return f"{value:g}" if isinstance(value, float) else str(value).lower()


def _words(values: Sequence[Any]) -> list[str]:
    """Return what stands for each value in a dataset's name: itself if all are short and distinct, else its number."""
    words = list(map(_word, values))
    are_clear = len(set(words)) == len(words) and all(0 < len(word) <= LONGEST_WORD for word in words)
    return words if are_clear else [str(number + 1) for number in range(len(values))]


def _combinations(grid: str, given: Mapping[Any, Any]) -> Iterator[tuple[str, Any, Variation]]:
    """Yield the name and the keys of each variation of a dataset. The last key of `vary` changes fastest."""
    base = dict(given)
    if not isinstance(vary := base.pop(spelling(base, "vary")), Mapping):
        raise CmilcError(f"found {vary!r:.60}, but keys and their values are needed, {EXAMPLE}.")
    listed = list(_dotted(vary))
    if len(choices := dict(listed)) < len(listed):
        raise CmilcError("a key is given twice. Remove one.")
    if (count := math.prod(map(len, choices.values()))) > MOST_DATASETS:
        raise CmilcError(f"{count} combinations are past the limit of {MOST_DATASETS}. Give fewer values.")
    for chosen in itertools.product(*(zip(_words(values), values, strict=True) for values in choices.values())):
        values, dataset = {key: value for key, (_, value) in zip(choices, chosen, strict=True)}, base
        for key in sorted(values, key=lambda key: key.count(".")):  # A whole section is set before any key in it.
            dataset = _with_value(dataset, key.split("."), values[key])
        yield "_".join([grid, *(word for word, _ in chosen)]), dataset, Variation(grid, values)


def _counterpart(target: str, own: Variation | None, variations: Mapping[str, Variation]) -> str:
    """Return the variation of `target` that has the same values as the dataset that names it."""
    members = {name: variation.values for name, variation in variations.items() if variation.grid == target}
    for name, values in members.items():
        if own and all(key in own.values and own.values[key] == value for key, value in values.items()):
            return name
    if members:
        raise CmilcError(f"{target} is varied. Give this the same `vary`, or name one, such as {next(iter(members))}.")
    return target


def expand(raw: Mapping[Any, Any]) -> tuple[dict[Any, Any], dict[str, Variation]]:
    """Return a config with no `vary`, and by name what each new dataset varies. The schema finds any other fault."""
    section = spelling(raw, "datasets")
    if not isinstance(given := raw.get(section), Mapping):
        return dict(raw), {}
    datasets: dict[Any, Any] = {}
    variations: dict[str, Variation] = {}
    for grid, dataset in given.items():
        if not (isinstance(dataset, Mapping) and dataset.get(spelling(dataset, "vary"))):
            datasets[grid] = dataset
            continue
        try:
            for name, varied, variation in _combinations(str(grid), dataset):
                if name in given or name in datasets:
                    raise CmilcError(f"one variation is named {name}, as another dataset is. Rename either.")
                datasets[name], variations[name] = varied, variation
        except CmilcError as error:
            raise CmilcError(f"datasets.{grid}.vary: {error}") from None
        if len(datasets) > MOST_DATASETS:
            raise CmilcError(f"datasets: with `vary` they are past the limit of {MOST_DATASETS}. Give fewer values.")
    for name, dataset in datasets.items() if variations else ():
        for key in (spelling(dataset, key) for key in REFERENCES if isinstance(dataset, Mapping)):
            try:
                if isinstance(target := dataset.get(key), str):
                    datasets[name] = {**datasets[name], key: _counterpart(target, variations.get(name), variations)}
            except CmilcError as error:
                grid = variations[name].grid if name in variations else name
                raise CmilcError(f"datasets.{grid}.{key}: {error}") from None
    return {**raw, section: datasets}, variations
