"""Constrained moment ILC, from frequency maps to r."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cmilc_hpc.common import CmilcError
    from cmilc_hpc.notebook import Results, Separation, open_results, separate

__version__ = "0.3.0"
__all__ = ["CmilcError", "Results", "Separation", "__version__", "open_results", "separate"]
_HOMES = {"CmilcError": "common", **dict.fromkeys(("Results", "Separation", "open_results", "separate"), "notebook")}


def __getattr__(name: str) -> Any:
    """Import the notebook interface on first use: every job imports this package, and must start quickly."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from importlib import import_module

    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
