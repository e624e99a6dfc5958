"""A simulated dataset held in memory, for the validations that step into the pipeline where no config can."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from cmilc_hpc.common import Array
from cmilc_hpc.config.load import validate
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.ilc.scale import Scale
from cmilc_hpc.pipeline.cleaning import Weights, make_scales
from cmilc_hpc.pipeline.driver import Driver, Realisation
from cmilc_hpc.pipeline.masks import choose_mask, make_masks
from cmilc_hpc.pipeline.simulated import observe_galaxy
from cmilc_hpc.sky.simulation import Telescope
from cmilc_hpc.spectra.bandpowers import Masks, Spectra


def dataset_of(given: dict[str, Any], **settings: Any) -> Dataset:
    """Return the dataset of a config that holds no other."""
    return make_plan(validate({"datasets": {"d": given}, **settings}, "config")).datasets["d"]


@dataclass(frozen=True)
class Simulation:
    """What the realisations of a whole simulated sky share. It is a `Field` of the pipeline's driver."""

    setup: Dataset
    scales: Sequence[Scale]
    masks: Masks
    telescope: Telescope
    foregrounds: dict[str, Array]
    weights: Weights | None = None
    footprint: None = None

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        """Observe the dataset's Galaxy, and make its default mask."""
        assert dataset.sky and dataset.galaxy
        telescope = Telescope(dataset.sky, dataset.analysis, dataset.pixels, None)
        foregrounds, screened = observe_galaxy(dataset, telescope, dataset.galaxy)
        mask, _ = choose_mask(dataset, screened, hits=None, given=(), hole_size=0)
        masks, _ = make_masks(dataset, mask, screened.level, hits=None)
        return cls(dataset, make_scales(dataset), masks, telescope, foregrounds)

    @cached_property
    def driver(self) -> Driver:
        """Return the pipeline of this one field."""
        return Driver({self.setup.analysis.field: self})

    def measure(self, realisation: Realisation) -> dict[str, Spectra]:
        """Clean one realisation, and return each method's spectra."""
        cleaned = self.driver.clean(lambda _: realisation, self.setup.methods)
        return dict(self.driver.measure(cleaned, self.setup.methods))
