"""What the report knows of a method from its solver's traits. Nothing in the report goes by a solver's name."""

from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.ilc.methods import Method
from cmilc_hpc.ilc.solvers import caveat_of, traits_of

# It follows the name of a method that has a caveat, in every figure and table of the page.
MARK = " †"


def mark_of(method: Method) -> str:
    """Return what follows a method's name."""
    return MARK if caveat_of(method) else ""


def entries(dataset: Dataset) -> dict[str, list[str]]:
    """Return the keys of the methods that each name in the config stands for: one, or one for each channel."""
    keys_by_name: dict[str, list[str]] = {}
    for key, method in dataset.methods.items():
        name = method.name
        if traits_of(method).per_channel:
            name = name.removesuffix(f"_{dataset.channels[method.scales[0].setting('channel')].name}")
        keys_by_name.setdefault(name, []).append(key)
    return keys_by_name
