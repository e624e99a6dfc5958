"""From a dataset's `sky` to the settings of a simulation."""

import hashlib
import os
from collections.abc import Sequence
from importlib.metadata import distributions
from pathlib import Path

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.config.schema import SkyConfig
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.settings import Galaxy

_MODEL_KEYS = {
    "synthetic": {"galaxy_seed", "beta_dust", "temp_dust_k", "beta_sync"},
    "line_of_sight": {"galaxy_seed", "beta_dust", "temp_dust_k", "beta_sync", "layers"},
    "pysm": {"presets"},
    "maps": {"foregrounds"},
}


def check_depths(channels: Sequence[Channel]) -> None:
    """Stop unless the channels' noise can be simulated."""
    if missing := [channel.name for channel in channels if channel.depth_p_uk_arcmin is None]:
        raise CmilcError(f"a simulation needs depth_p_uk_arcmin. Add it for channels {', '.join(missing)}.")
    if not any(channel.depth_p_uk_arcmin for channel in channels):
        raise CmilcError(
            "every depth_p_uk_arcmin is 0, and the covariance of a noise-free sky is singular. Give the channels "
            "some noise, however little."
        )


def _pysm_origin() -> str:
    """Return what else PySM's sky depends on: its version, and the state of any local templates."""
    release = next((one.version for one in distributions(name="pysm3")), "absent")
    if not (folder := os.environ.get("PYSM_LOCAL_DATA")):
        return f"pysm3 {release}"
    paths = sorted(path for path in Path(folder).glob("*/*") if path.is_file())
    state = repr([(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths])
    return f"pysm3 {release}, {folder} ({hashlib.sha256(state.encode()).hexdigest()[:12]})"


def choose_galaxy(sky: SkyConfig) -> Galaxy:
    """Return the foregrounds to simulate."""
    if foreign := sky.model_fields_set & (set().union(*_MODEL_KEYS.values()) - _MODEL_KEYS[sky.model]):
        keys = ", ".join(f"sky.{key}" for key in sorted(foreign))
        raise CmilcError(f"the model '{sky.model}' has no use for {keys}. Remove that, or change the model.")
    if sky.model == "maps" and sky.foregrounds is None:
        raise CmilcError("the sky model 'maps' needs sky.foregrounds. Add a pattern or a list of files.")
    if sky.temp_dust_k[0] <= 0:
        raise CmilcError("sky.temp_dust_k needs a mean above 0.")
    if sky.model == "pysm":
        if sky.nside & (sky.nside - 1):
            raise CmilcError(f"sky.nside is {sky.nside}, but PySM needs a power of two.")
        return Galaxy("pysm", presets=tuple(sky.presets), templates=_pysm_origin())
    return Galaxy(sky.model, sky.galaxy_seed, sky.beta_dust, sky.temp_dust_k, sky.beta_sync, sky.layers)
