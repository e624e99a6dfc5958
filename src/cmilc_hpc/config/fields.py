"""A list of fields: each is planned as a dataset of its own would be."""

from collections.abc import Mapping
from dataclasses import replace

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.datasets import plan_dataset
from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import Config
from cmilc_hpc.io.numbered import fingerprint_of
from cmilc_hpc.pipeline.setup import Setup


def for_field(config: Config, field: str) -> Config:
    """Return the config of one field. Only the first is given a lensing template."""
    datasets = dict(config.datasets)
    for name, dataset in datasets.items() if field != config.fields[0] else ():
        if dataset.maps:
            dataset = dataset.model_copy(update={"maps": dataset.maps.model_copy(update={"lensing_template": None})})
        if dataset.sky:
            dataset = dataset.model_copy(update={"sky": dataset.sky.model_copy(update={"lensing_template": False})})
        datasets[name] = dataset
    return config.model_copy(update={"field": field, "datasets": datasets})


def check_alike(first: Setup, other: Setup) -> None:
    """Stop unless two fields can be cleaned by the same jobs."""
    ours, theirs = first.analysis, other.analysis
    for what, our_value, their_value, cure in (
        ("frames", ours.frame, theirs.frame, "Set the dataset's `frame`"),
        ("band limits", ours.lmax, theirs.lmax, f"Set `lmax` to {min(ours.lmax, theirs.lmax)}"),
        ("needlet peaks", ours.needlets.peaks, theirs.needlets.peaks, "Set `needlets`"),
        ("methods", list(first.methods), list(other.methods), "List those that both can carry in `methods`"),
    ):
        if our_value != their_value:
            both = f"{ours.field} and {theirs.field}"
            raise CmilcError(f"{both} would have the {what} {our_value} and {their_value}. {cure}.")


def plan_fields(
    name: str,
    folder: str,
    config: Config,
    wanted: MethodList,
    weights_from: Mapping[str, Dataset],
    problems: Problems,
) -> dict[str, Dataset]:
    """Return the dataset of each of the config's fields, or none if it has faults. `weights_from` is by field too."""
    if isinstance(config.field, str):
        dataset = plan_dataset(name, folder, config, wanted, weights_from.get(config.field), problems)
        return {config.field: dataset} if dataset else {}
    planned: dict[str, Dataset] = {}
    for field in config.fields:
        of_field, frame = Problems(), next((dataset.analysis.frame for dataset in planned.values()), None)
        with of_field.collecting():
            given = for_field(config, field), wanted.of(field), weights_from.get(field)
            if dataset := plan_dataset(name, folder, *given, of_field, frame):
                planned[field] = dataset
        problems.add(of_field)
    if problems.faults or len(planned) < len(config.fields):
        return {}
    main, *others = planned.values()
    for other in others:
        check_alike(main, other)
        if (main.has_footprint, main.level_rule) != (other.has_footprint, other.level_rule):
            raise CmilcError("the maps of T and of Q and U differ in their kind of sky. Clean them in separate runs.")
    # A realisation's stamp stands for the files of all its fields.
    places = tuple(place for dataset in planned.values() for place in dataset.places)
    fingerprints = {number: fingerprint_of(places, number) for number in main.fingerprints}
    return {
        field: replace(dataset, fields=tuple(planned), places=places, fingerprints=fingerprints, stokes=True)
        for field, dataset in planned.items()
    }
