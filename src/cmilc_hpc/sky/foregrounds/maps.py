"""The model `maps`: the user's own foregrounds."""

from collections.abc import Iterable, Iterator

from cmilc_hpc.common import Array
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.foregrounds.base import ForegroundModel


class Maps(ForegroundModel):
    """A full-sky map of each channel, with no beam."""

    keys = ("foregrounds",)

    def harmonics(self, analysis: Analysis, bands: Iterable[Band], given: Iterable[Array]) -> Iterator[Array]:
        return iter(given)
