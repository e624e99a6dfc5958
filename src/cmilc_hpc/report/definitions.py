"""The table that defines each method: its solver, and what it keeps and nulls in each scale."""

from collections.abc import Collection
from itertools import groupby

from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.ilc.methods import CONSTRAINED, Constraints, Method
from cmilc_hpc.ilc.solvers import traits_of
from cmilc_hpc.report.style import listed
from cmilc_hpc.report.traits import entries, mark_of
from cmilc_hpc.report.wording import Table, kept
from cmilc_hpc.sky.moments import CIB_MOMENTS, DUST_MOMENTS, SYNC_MOMENTS, Pivots, TabulatedSed


def _at_pivots(spectra: Collection[str | TabulatedSed], pivots: Pivots) -> str:
    """Return the pivots on which some spectra depend, to follow their names."""
    text = ""
    if any(spectrum in (*SYNC_MOMENTS, *DUST_MOMENTS) for spectrum in spectra):
        text += f", at {pivots.beta_sync:g}, {pivots.beta_dust:g}, {pivots.temp_dust_k:g} K"
    if any(spectrum in CIB_MOMENTS for spectrum in spectra):
        text += f", with beta_cib = {pivots.beta_cib:g} and temp_cib_k = {pivots.temp_cib_k:g}"
    return text


def _nulled(scale: Constraints) -> str:
    names = [str(getattr(moment, "name", moment)) for moment in scale.moments]
    names += [f"{share:.0%} of {getattr(moment, 'name', moment)}" for moment, share in scale.partial]
    return listed(names) + _at_pivots(scale.all_moments, scale.pivots) or "nothing"


def _solver(method: Method, fields: Collection[str]) -> str:
    scale, traits = method.scales[0], traits_of(method)
    text = "ILC" if scale.solver == CONSTRAINED else scale.solver
    if traits.maps.polarised:
        text += " on Q and U, ILC on T" if "T" in fields else " on Q and U"
    if scale.local_pivots:
        text += " with local pivots"
    changed = [key for key, usual in traits.settings.items() if scale.setting(key) != usual]
    return "; ".join([text, *(f"{key}: {scale.setting(key)}" for key in changed)])


def table(dataset: Dataset) -> Table:
    """Return the table. The methods of a solver `per_channel` share rows, and plain cMILCs need two columns fewer."""
    rows, peaks = [], dataset.analysis.needlets.peaks
    plain = all(method.fixed and not method.scales[0].local_pivots for method in dataset.methods.values())
    for name, keys in entries(dataset).items():
        method = dataset.methods[keys[0]]
        solver, description = _solver(method, dataset.fields), traits_of(method).description
        if method.cross:
            solver, description = f"cross of {listed([part.name for part in method.cross])}", "what each of those does"
        cells = [
            (kept(method, len(keys)) + _at_pivots([scale.keep], scale.pivots), description or _nulled(scale))
            for scale in method.scales
        ]
        for (keeps, nulls), group in groupby(zip(peaks, cells, strict=True), key=lambda pair: pair[1]):
            group_peaks = [str(peak) for peak, _ in group]
            scales = "all" if len(group_peaks) == len(peaks) else ", ".join(group_peaks)
            rows.append([name + mark_of(method), scales, *(() if plain else (solver, keeps)), nulls])
    header = ["Method", "Scales, by peak ℓ", *(() if plain else ("Solver", "Keeps"))]
    header.append("Nulls, at the pivots beta_sync, beta_dust, temp_dust_k")
    return Table("What each method nulls" if plain else "What each method keeps and nulls", header, rows)
