"""A list of fields: each is planned as a dataset of its own would be, and the first then carries the others."""

from dataclasses import replace

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.datasets import plan_dataset
from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import Config
from cmilc_hpc.io.numbered import fingerprint_of
from cmilc_hpc.pipeline import Setup
from cmilc_hpc.spectra.bandpowers import group_of


def for_field(config: Config, field: str) -> Config:
    """Return the config of one field. Only the first is given a lensing template."""
    datasets = dict(config.datasets)
    for name, dataset in datasets.items() if field != config.fields[0] else ():
        sections = {"maps": (dataset.maps, None), "sky": (dataset.sky, False)}
        plain = {key: one.model_copy(update={"lensing_template": no}) for key, (one, no) in sections.items() if one}
        datasets[name] = dataset.model_copy(update=plain)
    return config.model_copy(update={"field": field, "datasets": datasets})


def check_alike(first: Setup, other: Setup) -> None:
    """Stop unless two fields can be cleaned by the same jobs."""
    ours, theirs = first.analysis, other.analysis
    for what, one, another, cure in (
        ("frames", ours.frame, theirs.frame, "Set the dataset's `frame`"),
        ("band limits", ours.lmax, theirs.lmax, f"Set `lmax` to {min(ours.lmax, theirs.lmax)}"),
        ("needlet peaks", ours.needlets.peaks, theirs.needlets.peaks, "Set `needlets`"),
        ("methods", list(first.methods), list(other.methods), "List those that both can carry in `methods`"),
    ):
        if one != another:
            raise CmilcError(f"{ours.field} and {theirs.field} would have the {what} {one} and {another}. {cure}.")


def plan_fields(
    name: str, folder: str, config: Config, wanted: MethodList, lender: Dataset | None, problems: Problems
) -> Dataset | None:
    """Return the dataset with all the config's fields, or None if it has faults."""
    if isinstance(config.field, str):
        return plan_dataset(name, folder, config, wanted, lender, problems)
    views: list[Dataset] = []
    for field in config.fields:
        own, lent = Problems(), lender and lender.view(field)
        frame = views[0].analysis.frame if views else None
        with own.collecting():
            view = plan_dataset(name, folder, for_field(config, field), wanted.of(field), lent, own, frame)
            views += [view] if view else []
        problems.add(own)
    if problems.faults or len(views) < len(config.fields):
        return None
    # A realisation's stamp stands for the files of all its fields.
    places = tuple(place for view in views for place in view.places)
    fingerprints = {number: fingerprint_of(places, number) for number in views[0].fingerprints}
    first, *others = (replace(view, places=places, fingerprints=fingerprints, stokes=True) for view in views)
    for other in others:
        check_alike(first, other)
        if (first.has_footprint, first.level_rule) != (other.has_footprint, other.level_rule):
            raise CmilcError("the maps of T and of Q and U differ in their kind of sky. Clean them in separate runs.")
    return replace(first, others=tuple(replace(one, group=group_of(one.analysis.field)) for one in others))
