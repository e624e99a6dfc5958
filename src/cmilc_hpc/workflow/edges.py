"""The edges of the job graph. The rules state them with `made_by`, in the words that are defined here.

The jobs get the edges in a pickle, so a condition or a choice must be a function of a module, and not a lambda.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from cmilc_hpc.config.plan import Dataset, Plan
from cmilc_hpc.results.jobs import Job


@dataclass(frozen=True)
class PlannedJob:
    """A job, and the plan that it belongs to. It sees the main field of its dataset, or the one that `field` names."""

    plan: Plan
    job: Job
    field: str = ""

    @property
    def dataset(self) -> Dataset:
        """Return the job's dataset."""
        folder = self.job.dataset
        return self.plan.fields[folder][self.field] if self.field else self.plan.datasets[folder]

    @property
    def batch(self) -> range:
        """Return the realisations of an `ensemble` job."""
        return self.plan.batches(self.dataset)[int(self.job.key)]


Condition = Callable[[PlannedJob], bool]
Choice = Callable[[PlannedJob], Iterable[object]]


@dataclass(frozen=True)
class Edge:
    """One input of a rule. `made_by` describes it."""

    rules: Sequence[str]
    when: Condition | None = None
    choices: Mapping[str, Choice] = field(default_factory=dict)
    unless_finished: bool = False


Edges = Mapping[str, Mapping[str, Edge]]
"""By rule, and then by the name of the input."""

# The rules fill this in as Snakemake reads them.
STATED: dict[str, dict[str, Edge]] = {}


def made_by(*rules: str, when: Condition | None = None, unless_finished: bool = False, **choices: Choice) -> Edge:
    """Name the outputs of other rules as an input. A dataset that does not want such a stage gives none.

    A wildcard that the job has itself keeps its value, and any other takes all its values: from `screen`,
    `made_by("transform")` is every channel of the same dataset. An ensemble gives no jobs of single realisations.

    Args:
        rules: The rules that make the files.
        when: A further condition on the dataset that they are made for.
        unless_finished: A job whose output is current is not run again just because these files are.
        choices: Other values for a wildcard, such as `dataset=weights_from`.
    """
    for function in (when, *choices.values()):
        if function and not function.__module__.startswith("cmilc_hpc."):
            raise TypeError(f"made_by{rules} was given {function.__name__}. Define that in {__file__}.")
    return Edge(rules, when, choices, unless_finished)


# All the values of each wildcard.
EVERY: dict[str, Choice] = {
    "dataset": lambda planned: planned.plan.datasets,
    "realisation": lambda planned: planned.dataset.numbers,
    "channel": lambda planned: planned.dataset.channels,
    "scale": lambda planned: planned.dataset.analysis.needlets.scales,
    "method": lambda planned: planned.dataset.methods,
    "batch": lambda planned: range(len(planned.plan.batches(planned.dataset))),
}


# Choices.


def first(planned: PlannedJob) -> range:
    """Choose the first realisation."""
    return planned.dataset.numbers[:1]


def channels_of_scale(planned: PlannedJob) -> list[str]:
    """Choose the channels in the job's scale."""
    return planned.plan.channels_in(planned.job.dataset, int(planned.job.key))


def batch_of_realisation(planned: PlannedJob) -> list[int]:
    """Choose the batch that holds the job's realisation."""
    return [planned.dataset.numbers.index(planned.job.realisation or 0) // planned.plan.parallelism.batch]


def weights_from(planned: PlannedJob) -> list[str]:
    """Choose the dataset whose weights clean the job's, if there is one."""
    source = planned.dataset.weights_from
    return [source.folder] if source else []


def mask_source(planned: PlannedJob) -> list[str]:
    """Choose the dataset whose foregrounds a mask follows: that of `weights_from`, so that both get the same mask."""
    return weights_from(planned) or [planned.job.dataset]


def suite(planned: PlannedJob) -> list[str]:
    """Choose the simulations that the job's dataset is fitted against, if there are any."""
    return [planned.dataset.suite] if planned.dataset.suite else []


# Conditions.


def is_from_files(planned: PlannedJob) -> bool:
    """Say whether the maps are the user's, and not simulated."""
    return planned.dataset.sky is None


def is_first_variation(planned: PlannedJob) -> bool:
    """Say whether the dataset is the first of its variations, or has none."""
    return planned.plan.is_first_variation(planned.dataset)


def needs_mask(planned: PlannedJob) -> bool:
    """Say whether the weights of any method depend on the mask."""
    return any(dataset.needs_mask for dataset in planned.plan.fields[planned.job.dataset].values())


def holds_level(planned: PlannedJob) -> bool:
    """Say whether this rule is the one that finds the brightness of the dataset's foregrounds."""
    return planned.job.rule == planned.dataset.level_rule


def is_training(planned: PlannedJob) -> bool:
    """Say whether `tune` searches on some realisation of the dataset."""
    return planned.job.dataset in dict(planned.plan.training_skies())


def is_training_map(planned: PlannedJob) -> bool:
    """Say whether it does, and that is one sky of the user's files."""
    return is_training(planned) and is_from_files(planned) and not planned.dataset.is_suite


def is_training_suite(planned: PlannedJob) -> bool:
    """Say whether it does, and the realisations are the user's files."""
    return is_training(planned) and planned.dataset.reads_suite
