"""Any realisation of a dataset, in memory: drawn, read from a suite's files, or drawn with their noise."""

from dataclasses import dataclass, field
from functools import partial

from cmilc_hpc import pipeline
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.pipeline import Components, NeedletMaps, Transforms
from cmilc_hpc.results.subtraction import simulated_templates
from cmilc_hpc.workflow.steps import suites
from cmilc_hpc.workflow.steps.context import Step, read_input


@dataclass(frozen=True)
class Realisation:
    """The `channels` at the output beam, the lensing `templates` by name, and the labels of any slight faults.

    A `cmb` is known only where each channel's total is exactly that, its foregrounds and its noise.
    """

    channels: dict[str, Components]
    templates: dict[str, Array]
    notes: tuple[str, ...] = field(default=())
    cmb: Array | None = None


def file_noise(files: Dataset, key: str, hits: Array | None) -> Components | None:
    """Return a simulated channel's noise and its splits' differences, if files give them."""
    origins = {name: one for name, one in files.origins(key).items() if name != "foregrounds"}
    return pipeline.observe_noise(files, origins, partial(read_input, files, key), hits) if origins else None


class Realisations:
    """Holds what a dataset's realisations share. `maps` makes their needlet maps."""

    def __init__(self, step: Step) -> None:
        dataset, self._step = step.dataset, step
        self._rejected: dict[str, str] = {}
        shared = dataset.sky or "foregrounds" in dataset.shared_components
        self.maps = NeedletMaps(dataset, ["foregrounds"] if shared else [])
        if dataset.sky:
            with step.read("foregrounds") as record:
                self._foregrounds = record.group("alm")
        else:
            self._shared = suites.stored_shared(step)
            with step.read("survey") as record:
                self._rejected = record.details["rejected"]

    def get(self, number: int, transforms: Transforms | None = None) -> Realisation:
        """Return one realisation. Raises CmilcError for a fault in its files."""
        step = self._step
        if str(number) in self._rejected:
            raise CmilcError(self._rejected[str(number)])
        files = suites.realisation_of(step.dataset, number)
        if files.sky:
            noise = partial(file_noise, files, hits=step.hits)
            channels = pipeline.simulate(files, step.telescope, self._foregrounds, number, noise)
            cmb = pipeline.common_cmb(files, step.telescope, number)
            return Realisation(channels, simulated_templates(files, step.telescope, number), cmb=cmb)
        channels, samples = suites.read_channels(files, self._shared, step.hits, transforms)
        notes = pipeline.screen_quickly(files, list(map(files.origins, files.channels)), samples)
        return Realisation(channels, suites.read_lensing_templates(files, step.hits), notes)
