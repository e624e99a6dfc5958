"""`cmilc tune`: run the search through the workflow, write its config, and judge it on skies that it never saw."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from statistics import fmean
from typing import Any

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.as_run import with_absolute_paths
from cmilc_hpc.config.load import load_config, validate
from cmilc_hpc.config.plan import Plan
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.ilc.methods import ROBUST, Constraints
from cmilc_hpc.ilc.solvers import caveat_of
from cmilc_hpc.io.atomic import write_text
from cmilc_hpc.io.records import Record
from cmilc_hpc.io.tables import Row
from cmilc_hpc.io.yaml_text import dump_yaml
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.stored import read_method
from cmilc_hpc.results.summary import grouped, read_summary
from cmilc_hpc.tuning.search import PIVOT_STEPS
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.rules import graph_of

NAME = "tuned"


def _check_tunable(plan: Plan) -> None:
    if plan.blind:
        raise CmilcError("blind: tuning compares the methods' r. Tune on simulations, in a config without `blind`.")
    for spectra in plan.bandpowers.values():
        raise CmilcError(f"dataset {spectra.name}: tuning needs maps, and cannot use `bandpowers`. Remove it.")
    for dataset in plan.datasets.values():
        if "residual" not in dataset.likelihoods:
            raise CmilcError(
                f"dataset {dataset.name}: tuning needs `field: B` and known `foregrounds` and `noise`, from files or "
                "from a `sky`. For an observation, use the method `auto`."
            )
        if not any(method.fixed for method in dataset.methods.values()):
            raise CmilcError("methods: tuning starts from the best fixed method. List one, or remove `methods`.")
    if len({dataset.analysis.needlets.peaks for dataset in plan.datasets.values()}) > 1:
        raise CmilcError("the datasets have different needlets, as their nsides differ. Set `lmax` to suit them all.")


def _common_methods(plan: Plan) -> list[str]:
    """Return the names of the methods that every dataset has."""
    names = [[method.name for method in dataset.methods.values()] for dataset in plan.datasets.values()]
    return [name for name in names[0] if all(name in of_dataset for of_dataset in names)]


def _method_entry(scales: Sequence[Constraints], peaks: Sequence[int]) -> dict[str, Any]:
    """Return a method as a config defines it. Scales are named by bounds, so it suits other needlets too."""

    def entry(scale: Constraints) -> dict[str, Any]:
        names = {moment: moment if isinstance(moment, str) else moment.name for moment in scale.all_moments}
        partly = {names[moment]: fraction for moment, fraction in scale.partial}
        nulled = {"moments": [names[moment] for moment in scale.moments], "partial": partly}
        return nulled | {"pivots": {name: getattr(scale.pivots, name) for name in PIVOT_STEPS}} | asdict(scale.domain)

    lower = [{"peak_below": peak} | entry(scale) for scale, peak in zip(scales, peaks[1:], strict=False)]
    return {"name": NAME} | entry(scales[-1]) | {"scales": lower[::-1]}


def _save(path: Path, raw: dict[str, Any]) -> Graph:
    write_text(path, dump_yaml(raw))
    return graph_of(make_plan(validate(raw, str(path))))


def _comparison(rows: Sequence[Row]) -> Iterator[str]:
    """Yield how `tuned` compares with the best other method, on one dataset's rows."""
    residual = grouped((row for row in rows if row["likelihood"] == "residual"), "method")
    means = {
        name: {key: fmean(row[key] for row in fits) for key in ("delta_r", "r")} for (name,), fits in residual.items()
    }
    if NAME not in means or len(means) < 2:
        yield "no comparison, as methods failed"
        return
    best = min(means.keys() - {NAME}, key=lambda name: means[name]["delta_r"])
    ours, theirs = means[NAME], means[best]
    gain = 1 - ours["delta_r"] / theirs["delta_r"]
    yield (
        f"delta_r {ours['delta_r']:.3g} against {theirs['delta_r']:.3g} for {best}, the best fixed method: a "
        f"{'gain' if gain >= 0 else 'loss'} of {abs(gain):.0%}. Bias on r {ours['r']:.3g} against {theirs['r']:.3g}."
    )
    data = grouped((row for row in rows if row["likelihood"] == "data"), "method")
    if not data:
        yield "There were no splits with which to check it with the data likelihood."
        return
    fits = [[fmean(row[key] for row in data[name,]) for key in ("r", "sigma_r")] for name in (NAME, best)]
    yield "Data likelihood, which sees the ILC bias: mean r = {:.3g} +- {:.3g}, against {:.3g} +- {:.3g}.".format(
        *fits[0], *fits[1]
    )


def gains(graph: Graph) -> Iterator[str]:
    """Yield each dataset's gain, on the realisations that were held out of the search where there are any."""
    training, a_lens = graph.plan.training_skies(), graph.plan.a_lens[0]
    if sum(dataset.realisations for dataset in graph.plan.datasets.values()) == 1:
        yield "There is only one sky, so nothing was held out, and the gain below is too hopeful. Add realisations."
    for folder, dataset in graph.plan.datasets.items():
        held_out = [str(n) for n in dataset.numbers if (folder, n) not in training]
        rows = [
            row
            for row in read_summary(graph.output(Job("likelihood", folder)))
            if row["a_lens"] == a_lens and row["r"] is not None and (not held_out or row["realisation"] in held_out)
        ]
        bounds = {method.name for method in dataset.methods.values() if caveat_of(method)}
        rows = [row for row in rows if row["method"] not in bounds]
        where = f"{len(held_out)} held-out realisation(s)" if held_out else "the sky of the search (none held out)"
        yield f"{dataset.name}, a_lens {a_lens:g}, on {where}:"
        yield from (f"  {line}" for line in _comparison(rows))


def tune(config_path: str, out: Path, run: Callable[[Path, str], int]) -> int:
    """Tune a config and write the result to `out`. `run` runs the workflow of a config up to a target."""
    if out.resolve() == Path(config_path).resolve():
        raise CmilcError(f"--out {out} would overwrite the config. Name another file.")
    config = load_config([config_path])
    plan = make_plan(config)
    _check_tunable(plan)
    raw = with_absolute_paths(config.model_dump(mode="json", exclude_unset=True))
    raw = {"outdir": None} | raw | {"outdir": str(plan.outdir.absolute())}
    work = copy.deepcopy(raw)
    work |= {"outdir": str(plan.outdir.absolute() / "tune"), "a_lens": list(plan.a_lens[:1])}
    for dataset in work["datasets"].values():
        dataset.pop("weights_from", None), dataset.pop("keep_weights", None)
        if "sky" in dataset and not {"noise", "noise_splits"} & set(dataset["sky"]):
            dataset["sky"]["splits"] = dataset["sky"].get("splits") or True
            if dataset.get("realisations", {}).get("count", 1) == 1:
                dataset["realisations"] = dataset.get("realisations", {}) | {"count": min(len(plan.datasets), 2)}
    # The search adds splits, for which the default methods would gain `robust`.
    listed = raw.get("methods") or [{"name": name} for name in _common_methods(plan)]
    work["methods"] = [entry for entry in listed if entry != {"name": ROBUST}]
    work["outputs"] = {"ensemble_maps": 0}
    work["parallel"] = work.get("parallel", {}) | {"ensemble_from": 1}
    folder = plan.outdir / "tune"
    graph = _save(folder / "search.yaml", work)
    if (status := run(folder / "search.yaml", "tune")) or not graph.is_current(Job("tune")):
        return status  # A dry run ends here too.
    with Record(graph.output(Job("tune"))) as record:
        method = _method_entry(read_method(record), next(iter(plan.datasets.values())).analysis.needlets.peaks)
    _save(out, raw | {"methods": [method]})
    others = [entry for entry in work["methods"] if entry["name"] != NAME]
    graph = _save(folder / "check.yaml", work | {"methods": [*others, method]})
    status = run(folder / "check.yaml", "summary")
    if graph.is_current(Job("summary")):
        print("", *gains(graph), sep="\n")
    print(f"Wrote {out}. Its method is named `{NAME}`.")
    return status
