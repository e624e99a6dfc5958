"""The interface for notebooks: the workflow's stages on maps in memory, and its results folders."""

from cmilc_hpc.notebook.folder import Results, open_results
from cmilc_hpc.notebook.result import Separation
from cmilc_hpc.notebook.separation import separate

__all__ = ["Results", "Separation", "open_results", "separate"]
