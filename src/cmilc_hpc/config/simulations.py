"""Which suite each dataset is fitted against, and whether the two can be compared."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from cmilc_hpc.common import CmilcError, suggest
from cmilc_hpc.config.plan import Dataset, Source
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import Config
from cmilc_hpc.likelihood.finite_suite import least_size


def _named(name: str, config: Config, problems: Problems) -> str | None:
    """Return the suite that a dataset names, or else the one that takes its weights."""
    others = {key: given for key, given in config.datasets.items() if key != name}
    if (suite := config.datasets[name].simulations) is not None:
        if suite not in others:
            hint = suggest(suite, others) if others else "Add one."
            raise CmilcError(f"simulations: there is no other dataset '{suite}'. {hint}")
        if "B" not in config.fields:
            raise CmilcError(f"simulations: the field {config.field} gives no r. Set `field: B`, or remove the key.")
        return suite
    suites = [key for key, given in others.items() if given.weights_from == name and len(given.numbers) > 1]
    if len(suites) > 1 and "B" in config.fields:
        problems.notes.append(
            f"the suites {', '.join(suites)} all take its weights. To fit r against one, name it in `simulations`."
        )
    return suites[0] if len(suites) == 1 and "B" in config.fields else None


def _files(sources: Iterable[Source]) -> set[tuple[object, ...]]:
    """Return what tells masks apart, however their paths are spelt."""
    files = ((source.file, source.apodise_deg) for source in sources)
    return {
        (os.path.realpath(file.path), file.part, tuple(file.column_names), repr(file.rows), degrees)
        for file, degrees in files
    }


def _weights_match(dataset: Dataset, suite: Dataset) -> bool:
    """Say whether each sky has weights of its own, or all have the same."""
    if suite.weights_from is None:
        return dataset.weights_from is None
    return suite.weights_from.folder == (dataset.weights_from or dataset).folder


def _obstacles(dataset: Dataset, suite: Dataset) -> Iterator[str]:
    """Yield why a suite cannot serve, each with its cure."""
    bins = int((dataset.binning.centres <= dataset.fit_lmax).sum())
    if (suite.binning, suite.fit_lmax) != (dataset.binning, dataset.fit_lmax):
        ours, theirs = dataset.analysis.lmax, suite.analysis.lmax
        yield f"{suite.name} has bins up to l = {theirs}, and this up to {ours}. Set `lmax` to {min(ours, theirs)}."
    if (_files(suite.masks), suite.fsky) != (_files(dataset.masks), dataset.fsky):
        yield f"{suite.name} has another mask. Give both the same `mask`."
    if _files(suite.hit_maps) != _files(dataset.hit_maps):
        yield f"{suite.name} has another footprint. Give both the same `footprint`."
    if lacking := [method.name for key, method in dataset.methods.items() if suite.methods.get(key) != method]:
        yield f"{suite.name} is not cleaned with {', '.join(lacking)} as this is. Give both the same instrument."
    if not (_weights_match(dataset, suite) or dataset.shares_splits(suite)):
        cure = f"Give {suite.name} `weights_from: {(dataset.weights_from or dataset).name}`"
        yield f"{suite.name} is cleaned with other weights, which leave other noise. {cure}."
    if suite.realisations < least_size(bins):
        yield (
            f"{suite.name} has {suite.realisations} realisation(s), and the covariance of {bins} bins needs "
            f"{least_size(bins)}. Add realisations, raise spectra.delta_ell, or lower spectra.lmax."
        )


def _cautions(dataset: Dataset, suite: Dataset) -> Iterator[str]:
    if suite.true_r is None:
        yield f"its suite {suite.name} states no `true_r`, so that is taken as 0. Add the key to {suite.name}."
    if suite.true_lensing is None and (assumed := suite.fit_settings.lensing) != 1:
        yield (
            f"its suite {suite.name} states no `true_lensing`, so that is taken as the {assumed:g} of "
            f"data_likelihood.lensing. If the suite has other lensing, r is wrong. Add the key to {suite.name}."
        )
    if not _weights_match(dataset, suite):
        yield f"its suite {suite.name} is cleaned with other weights, so the residual foregrounds may differ."
    ours, theirs = (
        [len(each.split_weights) - len(each.missing_splits.get(key, ())) for key in each.channels]
        for each in (dataset, suite)
    )
    if dataset.shares_splits(suite) and ours != theirs:
        yield f"its suite {suite.name} has another number of splits, and so another covariance. Give both the same."
    if dataset.fit_settings.lensing_template:
        yield f"the fit against the suite {suite.name} is not delensed, and is the same at every a_lens."
    overlap = max(dataset.numbers[0], suite.numbers[0]) <= min(dataset.numbers[-1], suite.numbers[-1])
    if dataset.sky and suite.sky and dataset.sky.seed == suite.sky.seed and overlap:
        yield f"its suite {suite.name} holds the same draws of the CMB and noise. Give one of them another sky.seed."


def with_suite(dataset: Dataset, config: Config, planned: Mapping[str, Dataset], problems: Problems) -> Dataset:
    """Return the dataset with its suite, if it has one. One that it did not ask for never stops the run."""
    name = _named(dataset.name, config, problems)
    # The faults of a suite are listed under its own name.
    if name is None or (suite := planned.get(name)) is None:
        return dataset
    if obstacles := list(_obstacles(dataset, suite)):
        if config.datasets[dataset.name].simulations is None:
            problems.notes += [f"r is not fitted against the simulations, as {line}" for line in obstacles]
        else:
            problems.faults += [f"simulations: {line}" for line in obstacles]
        return dataset
    problems.notes += _cautions(dataset, suite)
    return replace(dataset, suite=suite.folder)
