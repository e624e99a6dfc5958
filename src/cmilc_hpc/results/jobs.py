"""The jobs of a plan: what each writes, what it needs, and the recipe that its output must match."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from cmilc_hpc.config.plan import Dataset, Plan
from cmilc_hpc.results.recipes import Recipe
from cmilc_hpc.sky.cmb import theory_digest

OUTPUTS = {
    "templates": "{dataset}/templates.h5",
    "footprint": "{dataset}/footprint.h5",
    "foregrounds": "{dataset}/foregrounds.h5",
    "simulate": "{dataset}/{realisation}/simulated/{channel}.h5",
    "transform": "{dataset}/{realisation}/needlets/{channel}.h5",
    "screen": "{dataset}/screen.h5",
    "mask": "{dataset}/mask.h5",
    "solve": "{dataset}/{realisation}/scales/{scale}.h5",
    "recombine": "{dataset}/{realisation}/spectra/{method}.h5",
    "ensemble": "{dataset}/ensemble/batch_{batch}.h5",
    "likelihood": "{dataset}/summary.csv",
    "summary": "summary.csv",
    "report": "report.html",
    "tune": "tuned.h5",
}
NEEDLET_RULES = ("simulate", "transform", "solve")
MOST_TRAINING_SKIES = 8
WILDCARDS = ("dataset", "realisation", "channel", "scale", "method", "batch")


def log_pattern(rule: str) -> str:
    """Return where a rule's logs go, under the outdir."""
    wildcards = [f"{{{name}}}" for name in WILDCARDS if f"{{{name}}}" in OUTPUTS[rule]]
    return "/".join(["logs", rule, *(wildcards or [rule])]) + ".log"


@dataclass(frozen=True)
class Job:
    """One job. `key` is the channel, scale, method or batch that its rule fans out over."""

    rule: str
    dataset: str = ""
    realisation: int | None = None
    key: str = ""

    @classmethod
    def from_wildcards(cls, rule: str, wildcards: Any) -> "Job":
        """Return the job that Snakemake's wildcards name."""
        realisation = wildcards.get("realisation")
        key = next((wildcards.get(name) for name in WILDCARDS[2:] if wildcards.get(name)), "")
        return cls(rule, wildcards.get("dataset") or "", None if realisation is None else int(realisation), key)

    @classmethod
    def from_words(cls, words: Sequence[str]) -> "Job":
        """Return the job that `words` gave."""
        rule, dataset, realisation, key = ("" if word == "-" else word for word in words)
        return cls(rule, dataset, int(realisation) if realisation else None, key)

    def words(self) -> list[str]:
        """Return the job as a command's arguments, with a dash for what it lacks."""
        realisation = "" if self.realisation is None else str(self.realisation)
        return [word or "-" for word in (self.rule, self.dataset, realisation, self.key)]

    def fill(self, pattern: str) -> str:
        """Return `pattern` with this job's wildcards."""
        keys = dict.fromkeys(WILDCARDS[2:], self.key)
        return pattern.format(dataset=self.dataset, realisation=f"{self.realisation or 0:04d}", **keys)

    def __str__(self) -> str:
        realisation = "" if self.realisation is None else f"realisation {self.realisation}"
        details = ", ".join(filter(None, [self.dataset, realisation, self.key]))
        return f"{self.rule} ({details})" if details else self.rule


class Graph:
    """Answers every question about a plan's jobs, without touching a file."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._recipe = cache(self._make_recipe)

    def dataset(self, job: Job) -> Dataset:
        """Return the job's dataset."""
        return self.plan.datasets[job.dataset]

    def output(self, job: Job) -> Path:
        """Return the file by which Snakemake knows the job."""
        return self.plan.outdir / job.fill(OUTPUTS[job.rule])

    def log(self, job: Job) -> Path:
        """Return the job's log."""
        return self.plan.outdir / job.fill(log_pattern(job.rule))

    def map_path(self, job: Job) -> Path:
        """Return the FITS map of a `recombine` job."""
        return self.plan.outdir / job.fill("{dataset}/{realisation}/maps/{method}.fits")

    def ensemble_path(self, folder: str, realisation: int) -> Path:
        """Return the file with all methods' spectra of a realisation that keeps no maps."""
        return self.plan.outdir / folder / "ensemble" / f"{realisation:04d}.h5"

    def is_ensemble(self, dataset: Dataset) -> bool:
        """Say whether a dataset runs through the `ensemble` rule."""
        return dataset.sky is not None and dataset.realisations >= self.plan.parallelism.ensemble_from

    def keeps_maps(self, dataset: Dataset, realisation: int) -> bool:
        """Say whether a realisation's cleaned maps are written."""
        return not self.is_ensemble(dataset) or realisation < self.plan.outputs.ensemble_maps

    def batch(self, job: Job) -> range:
        """Return the realisations of an `ensemble` job."""
        size = self.plan.parallelism.batch
        return range(self.dataset(job).realisations)[int(job.key) * size :][:size]

    def prepared(self, rule: str, dataset: Dataset) -> list[Job]:
        """Return the dataset's `templates` or `footprint` job, if it has one."""
        pysm = dataset.galaxy is not None and dataset.galaxy.downloads
        return [Job(rule, dataset.folder)] if {"templates": pysm, "footprint": dataset.footprint}[rule] else []

    def training_skies(self) -> list[tuple[str, int]]:
        """Return the datasets and realisations that `tune` searches on. The rest are held out to judge it.

        It takes the first two thirds of a dataset's realisations, or of the datasets of files of one instrument.
        """
        peers: dict[object, list[tuple[str, int]]] = {}
        for folder, dataset in self.plan.datasets.items():
            kind = folder if dataset.sky else tuple(dataset.channels.values())
            peers.setdefault(kind, []).extend((folder, n) for n in range(dataset.realisations))
        return [
            sky for skies in peers.values() for sky in skies[: min(max(2 * len(skies) // 3, 1), MOST_TRAINING_SKIES)]
        ]

    def _tuning_needs(self, dataset: Dataset) -> list[Job]:
        needlets = [] if dataset.sky else self.needs(Job("screen", dataset.folder))
        return self.needs(Job("ensemble", dataset.folder)) + needlets

    def needs(self, job: Job) -> list[Job]:
        """Return the jobs whose outputs this one reads."""
        if job.rule == "tune":
            folders = dict.fromkeys(folder for folder, _ in self.training_skies())
            return [need for folder in folders for need in self._tuning_needs(self.plan.datasets[folder])]
        if job.rule == "report":
            return [Job("summary")]
        if job.rule == "summary":
            return [Job("likelihood", folder) for folder in self.plan.datasets]
        dataset, folder, realisation = self.dataset(job), job.dataset, job.realisation
        footprint, mask = self.prepared("footprint", dataset), Job("mask", folder)
        survey = Job("foregrounds" if dataset.sky else "screen", folder)
        match job.rule:
            case "foregrounds":
                return self.prepared("templates", dataset) + footprint
            case "simulate":
                return [survey, *footprint]
            case "transform":
                return [Job("simulate", folder, realisation, job.key)] if dataset.sky else footprint
            case "screen":
                return [Job("transform", folder, 0, key) for key in dataset.channels]
            case "mask":
                return [survey, *footprint]
            case "solve":
                channels = [Job("transform", folder, realisation, key) for key in dataset.scale_channels[int(job.key)]]
                masked = any(method.needs_mask for method in dataset.methods.values())
                return [*channels, survey, *footprint, *([mask] if masked else [])]
            case "recombine":
                scales = dataset.analysis.needlets.scales
                return [
                    *(Job("solve", folder, realisation, str(scale)) for scale in scales),
                    mask,
                    *footprint,
                ]
            case "ensemble":
                return [survey, mask, *footprint]
            case "likelihood" if self.is_ensemble(dataset):
                batches = range(-(-dataset.realisations // self.plan.parallelism.batch))
                return [*(Job("ensemble", folder, None, str(batch)) for batch in batches), mask]
            case "likelihood":
                realisations = range(dataset.realisations)
                return [
                    *(Job("recombine", folder, n, key) for n in realisations for key in dataset.methods),
                    mask,
                ]
        return []

    def walk(self, last: Job) -> Iterator[Job]:
        """Yield every job up to `last`, each after those that it needs."""
        seen = set()

        def visit(job: Job) -> Iterator[Job]:
            if job not in seen:
                seen.add(job)
                for need in self.needs(job):
                    yield from visit(need)
                yield job

        return visit(last)

    def stamp(self, job: Job) -> str:
        """Return the stamp that the job's output must carry."""
        return self.recipe(job).stamp(job.realisation)

    def provenance(self, job: Job) -> dict[str, Any]:
        """Return the version, settings and inputs behind the job's output."""
        return self.recipe(job).provenance(job.realisation)

    def recipe(self, job: Job) -> Recipe:
        """Return just what the job's result depends on."""
        return self._recipe(Job(job.rule, job.dataset, 0, job.key))

    def _make_recipe(self, job: Job) -> Recipe:
        plan, label = self.plan, "/".join(filter(None, [job.dataset, job.rule, job.key]))
        parents = [self.recipe(need) for need in self.needs(job)]
        if job.rule == "tune":
            starts = {
                folder: (dataset.sky, dataset.channels, dataset.analysis, dataset.methods, dataset.fit_lmax)
                for folder, dataset in plan.datasets.items()
            }
            return Recipe(label, *parents, skies=self.training_skies(), a_lens=plan.a_lens[0], datasets=starts)
        if not job.dataset:
            return Recipe(label, *parents, **({"notes": plan.notes} if job.rule == "report" else {}))
        dataset = self.dataset(job)
        analysis = dataset.analysis
        observing = {
            name: getattr(analysis, name) for name in ("field", "lmax", "frame", "double", "iterations", "pixel_window")
        }
        settings: dict[str, Any] = {}
        match job.rule:
            case "templates":
                settings = {"galaxy": dataset.galaxy, "nside": dataset.nside}
            case "footprint":
                settings = {"file": dataset.footprint, "frame": analysis.frame, "nside": dataset.nside}
            case "foregrounds":
                optics = {key: (one.band, one.fwhm_arcmin, one.beam_table) for key, one in dataset.channels.items()}
                settings = {"galaxy": dataset.galaxy, "nside": dataset.nside, "channels": optics, **observing}
                settings |= {"files": dataset.maps, "check_levels": dataset.check_levels}
            case "simulate":
                settings = {"sky": dataset.sky, "channel": dataset.channels[job.key]}
            case "transform":
                channel = dataset.channels[job.key]
                settings = {
                    "analysis": analysis,
                    "band": channel.band,
                    "beam": channel.beam_table or channel.fwhm_arcmin,
                }
                settings["files"] = None if dataset.sky else dataset.maps[job.key]
            case "screen":
                settings = {"check_levels": dataset.check_levels}
            case "mask":
                settings = {
                    "file": dataset.mask,
                    "binning": dataset.binning,
                    "fwhm_arcmin": analysis.fwhm_arcmin,
                }
                settings["splits"] = "data" in dataset.likelihoods
            case "solve":
                settings = {"methods": {key: one.scales[int(job.key)] for key, one in dataset.methods.items()}}
            case "recombine":
                # A method's result does not depend on the others that `solve` handled with it.
                inputs = [
                    *(Job("transform", job.dataset, 0, key) for key in dataset.channels),
                    Job("mask", job.dataset),
                ]
                parents = [self.recipe(need) for need in inputs]
                settings = {"method": dataset.methods[job.key]}
            case "ensemble" | "likelihood":
                realisations = self.batch(job) if job.rule == "ensemble" else range(dataset.realisations)
                parents = [self.recipe(Job("recombine", job.dataset, 0, key)) for key in dataset.methods]
                with_maps = sum(self.keeps_maps(dataset, realisation) for realisation in realisations)
                settings = {"realisations": [realisations[0], realisations[-1]], "with_maps": with_maps}
        if job.rule in ("simulate", "mask"):
            settings["theory"] = theory_digest()
        if job.rule == "likelihood":
            settings |= {"name": dataset.name, "a_lens": plan.a_lens, "fit_lmax": dataset.fit_lmax}
            settings |= {"fit": dataset.fit_settings}
        return Recipe(label, *parents, **settings)
