"""Any realisation of a dataset, in memory: drawn, read from a suite's files, or drawn with their noise."""

from dataclasses import replace

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.pipeline.driver import Realisation
from cmilc_hpc.pipeline.inputs import Transforms, screen_quickly, sources_of
from cmilc_hpc.pipeline.simulated import simulate
from cmilc_hpc.pipeline.sources import take_off
from cmilc_hpc.spectra.allowances import FAINT_SOURCES
from cmilc_hpc.workflow.steps import suites
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.user_files import file_noise, read_lensing_templates


def simulated_templates(step: Step, number: int) -> dict[str, Array]:
    """Return a realisation's lensing template for each level, if the dataset asks for them."""
    levels = step.dataset.simulated_templates
    return {name: step.telescope.lensing_template(number, a_lens) for name, a_lens in levels.items()}


def lensing_templates(step: Step, number: int) -> dict[str, Array]:
    """Return a single sky's lensing templates: those that are simulated, or that of the input `lensing_template`."""
    templates = simulated_templates(step, number)
    for job in step.inputs("lensing_template"):
        with step.open(job) as record:
            templates["file"] = record["alm"]
    return templates


class Realisations:
    """Holds what the realisations of one field share, from the inputs `foregrounds`, or `shared` and `screened`."""

    def __init__(self, step: Step) -> None:
        self._step = step
        if step.dataset.sky:
            with step.read("foregrounds") as record:
                self._foregrounds = record.group("alm")
        else:
            self._shared = suites.stored_shared(step)
            with step.read("screened") as record:
                self._rejected: dict[str, str] = record.details["rejected"]
                self._has_sources = "sources" in record

    def get(self, number: int, transforms: Transforms | None = None) -> Realisation:
        """Return one realisation. Raises CmilcError for a fault in its files."""
        return self._drawn(number) if self._step.dataset.sky else self._read(number, transforms)

    def _drawn(self, number: int) -> Realisation:
        step, files = self._step, suites.realisation_of(self._step.dataset, number)
        sky = simulate(files, step.telescope, self._foregrounds, number, file_noise(files, step.hits))
        return replace(sky, lensing_templates=simulated_templates(step, number))

    def _read(self, number: int, transforms: Transforms | None) -> Realisation:
        if str(number) in self._rejected:
            raise CmilcError(self._rejected[str(number)])
        dataset, hits = self._step.dataset, self._step.hits
        files = suites.realisation_of(dataset, number)
        channels, samples = suites.read_channels(files, self._shared, hits, transforms)
        origins = list(map(files.origins, files.channels))
        notes = screen_quickly(files, origins, samples)
        sky = Realisation(channels, read_lensing_templates(files, hits), notes=notes)
        if not self._has_sources:
            return replace(sky, shared={"foregrounds"} & set(dataset.shared_components))
        take_off(files, sources := sources_of(files, origins, samples, hits), channels)
        return replace(sky, levels={FAINT_SOURCES: sources.faint.levels} if sources else {})
