"""The methods by their names in the config, and those of them that a figure has room for."""

from collections.abc import Iterator
from dataclasses import dataclass

from cmilc_hpc.config.names import file_names
from cmilc_hpc.ilc.methods import Method
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.style import spread
from cmilc_hpc.report.traits import entries

# A figure is kept to part of a page: six methods of one panel each, or three that need a row each.
MOST_PANELS = 6
MOST_ROWS = 3


@dataclass(frozen=True)
class Product:
    """A `name` in the config, which is `stem` in a file's, and the `keys` of its methods that have results."""

    name: str
    stem: str
    keys: list[str]
    method: Method

    def shown(self, columns: int) -> list[str]:
        """Return the methods to draw, from the first to the last, if each needs so many panels."""
        return spread(self.keys, MOST_PANELS if columns == 1 else MOST_ROWS)


def products(results: DatasetResults) -> Iterator[Product]:
    """Yield those of `results` that did not fail in the realisation that is shown."""
    keys_by_name = entries(results.dataset)
    for stem, (name, keys) in zip(file_names(keys_by_name), keys_by_name.items(), strict=True):
        if succeeded := [key for key in keys if key in results.first]:
            yield Product(name, stem, succeeded, results.dataset.methods[succeeded[0]])
