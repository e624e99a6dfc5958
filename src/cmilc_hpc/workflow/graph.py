"""The jobs of a plan. The rules give the edges and the stages the rest, and all else about a job follows from those."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import product
from pathlib import Path

from cmilc_hpc.config.plan import Plan
from cmilc_hpc.io.records import Record
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.stamps import Parameters, Section
from cmilc_hpc.results.store import Store
from cmilc_hpc.workflow.edges import EVERY, Edge, Edges, PlannedJob
from cmilc_hpc.workflow.sizing.sizes import Size
from cmilc_hpc.workflow.stages import STAGES


class Graph(Store):
    """Says which jobs there are, what each reads, where its files lie, and what its stamp covers."""

    def __init__(self, plan: Plan, edges: Edges) -> None:
        super().__init__(plan)
        self.edges = edges
        self._parameters: dict[Job, Parameters] = {}
        self._sizes: dict[Job, Size] = {}
        self._doers: dict[Job, str] = {}

    def output(self, job: Job) -> Path:
        return self.plan.outdir / job.fill(STAGES[job.rule].output)

    def log(self, job: Job) -> Path:
        return self.plan.outdir / job.fill(STAGES[job.rule].log)

    def is_current(self, job: Job) -> bool:
        """Say whether all that a job writes is there, and was made from today's settings and inputs."""
        stage = STAGES[job.rule]
        if not stage.is_current(self, job):
            return False
        if not (names := stage.holds(PlannedJob(self.plan, job))):
            return True
        with self.open(job) as record:
            return all(name in record for name in names)

    def size(self, job: Job) -> Size:
        """Return the time and the memory that a job is expected to take."""
        if job not in self._sizes:
            self._sizes[job] = STAGES[job.rule].size(PlannedJob(self.plan, job))
        return self._sizes[job]

    # The edges.

    def inputs(self, job: Job, name: str) -> list[Job]:
        edge = self.edges[job.rule].get(name)
        return list(map(self.original, self._follow(edge, job))) if edge else []

    def makers(self, job: Job) -> list[Job]:
        """Return the jobs that make all of a job's inputs."""
        return [maker for name in self.edges[job.rule] for maker in self.inputs(job, name)]

    def ancestors(self, job: Job) -> list[Job]:
        """Return every job that comes before this one."""
        known: dict[Job, None] = {}
        waiting = [job]
        while waiting:
            new = dict.fromkeys(maker for reader in waiting for maker in self.makers(reader) if maker not in known)
            known |= new
            waiting = list(new)
        return list(known)

    @cached_property
    def jobs(self) -> list[Job]:
        rules, folders, report = list(STAGES), ["", *self.plan.every], Job("report")

        def place(job: Job) -> tuple[int, ...]:
            return rules.index(job.rule), folders.index(job.dataset), job.realisation or 0

        return sorted([*self.ancestors(report), report], key=place)

    def _follow(self, edge: Edge, job: Job, *, any_realisation: bool = False) -> Iterator[Job]:
        """Yield the jobs at the far end of one of a job's edges. Those of `any_realisation` have none."""
        own = {"dataset": job.dataset or None, "realisation": job.realisation, STAGES[job.rule].key_name: job.key}

        def values(wildcard: str, of_job: Job) -> Iterable[object]:
            if wildcard in edge.choices:
                return edge.choices[wildcard](PlannedJob(self.plan, of_job))
            return EVERY[wildcard](PlannedJob(self.plan, of_job)) if own.get(wildcard) is None else [own[wildcard]]

        for stage in map(STAGES.__getitem__, edge.rules):
            if not stage.wildcards:
                yield Job(stage.rule)
                continue
            if stage.of_bandpowers:
                yield from (Job(stage.rule, folder) for folder in self.plan.bandpowers)
                continue
            names = [name for name in stage.wildcards[1:] if not (any_realisation and name == "realisation")]
            for folder in map(str, values("dataset", job)):
                maker = PlannedJob(self.plan, replace(job, rule=stage.rule, dataset=folder))
                if "realisation" in names and job.realisation is None and self.plan.is_ensemble(maker.dataset):
                    continue  # Its realisations are run in memory, and have no jobs of their own.
                if stage.wanted(maker.dataset) and (edge.when is None or edge.when(maker)):
                    for chosen in product(*(values(name, maker.job) for name in names)):
                        yield Job.of(stage.rule, {"dataset": folder, **dict(zip(names, map(str, chosen), strict=True))})

    # The work that variations share.

    def open(self, job: Job) -> Record:
        return super().open(self.original(job))

    def original(self, job: Job) -> Job:
        """Return the job that does this one's work: that of the first variation whose stamp covers the same things.

        So two variations share just the files that would stay current if the config were edited from one to the other.
        """
        if not (self.plan.variations and job.dataset and STAGES[job.rule].is_shared):
            return job
        if (of_any_sky := replace(job, realisation=None)) not in self._doers:
            first: dict[object, str] = {}
            for dataset in self.plan.grid_of(self.dataset(job)):
                if self._exists(twin := replace(of_any_sky, dataset=dataset.folder)):
                    self._doers[twin] = first.setdefault(self._work_of(twin), dataset.folder)
        return replace(job, dataset=self._doers.get(of_any_sky, job.dataset))

    def _exists(self, job: Job) -> bool:
        stage, planned = STAGES[job.rule], PlannedJob(self.plan, job)
        has_key = not stage.key_name or job.key in map(str, EVERY[stage.key_name](planned))
        return bool(stage.wanted(planned.dataset)) and has_key

    def _work_of(self, job: Job) -> object:
        """Return all that a job's output depends on, but for the name of its dataset."""
        planned, sections = PlannedJob(self.plan, job), self.parameters(job).sections.items()
        settings = frozenset((label.removeprefix(f"{job.dataset}/"), section.digest) for label, section in sections)
        skies = planned.dataset.numbers, self.plan.is_ensemble(planned.dataset)
        return settings, skies, tuple(STAGES[job.rule].holds(planned))

    # The stamps.

    def parameters(self, job: Job) -> Parameters:
        """Every realisation has the same parameters. Its stamp adds its number."""
        job = replace(job, realisation=None)
        if job not in self._parameters:
            stage, planned = STAGES[job.rule], PlannedJob(self.plan, job)
            edges = (*self.edges[job.rule].values(), *stage.also)
            earlier = (maker for edge in edges for maker in self._follow(edge, job, any_realisation=True))
            inherited = Parameters.union(map(self.parameters, earlier)).sections
            sections = {label: section for label, section in inherited.items() if not stage.ignores(planned, section)}
            self._parameters[job] = Parameters(sections | self._own_sections(job))
        return self._parameters[job]

    def _own_sections(self, job: Job) -> dict[str, Section]:
        """Return a job's settings in each field of its dataset. A job of the whole run has those of every dataset."""
        stage, label = STAGES[job.rule], "/".join(filter(None, [job.rule, job.key]))
        if stage.of_bandpowers and stage.settings:
            return {
                f"{job.dataset}/{label}": Section(stage.settings(PlannedJob(self.plan, job)), job.rule, job.dataset)
            }
        sections = {} if job.dataset else {label: Section({"datasets": list(self.plan.datasets)}, job.rule)}
        for folder in [job.dataset] if job.dataset else self.plan.datasets:
            for field, dataset in self.plan.fields[folder].items():
                if stage.settings and stage.wanted(dataset):
                    settings = stage.settings(PlannedJob(self.plan, replace(job, dataset=folder), field))
                    sections[f"{folder}/{dataset.group}{label}"] = Section(settings, job.rule, folder)
        return sections
