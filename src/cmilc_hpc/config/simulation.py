"""From a dataset's `sky` to the settings of a simulation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.schema import SkyConfig
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.foregrounds import FOREGROUND_MODELS
from cmilc_hpc.sky.foregrounds.base import ForegroundModel, Galaxy


def check_depths(channels: Sequence[Channel]) -> None:
    """Stop unless the channels' noise can be simulated."""
    if missing := [channel.name for channel in channels if channel.depth_p_uk_arcmin is None]:
        raise CmilcError(f"a simulation needs depth_p_uk_arcmin. Add it for channels {', '.join(missing)}.")
    if not any(channel.depth_p_uk_arcmin for channel in channels):
        raise CmilcError(
            "every depth_p_uk_arcmin is 0, and the covariance of a noise-free sky is singular. Give the channels "
            "some noise, however little."
        )


def choose_galaxy(sky: SkyConfig) -> ForegroundModel:
    """Return the foregrounds to simulate."""
    model = FOREGROUND_MODELS[sky.model]
    others = {key for other in FOREGROUND_MODELS.values() for key in other.keys} - set(model.keys)
    if foreign := sky.model_fields_set & others:
        keys = ", ".join(f"sky.{key}" for key in sorted(foreign))
        raise CmilcError(f"the model '{sky.model}' has no use for {keys}. Remove that, or change the model.")
    if "foregrounds" in model.keys and sky.foregrounds is None:
        raise CmilcError(f"the sky model '{sky.model}' needs sky.foregrounds. Add a pattern or a list of files.")
    given = sky.model_dump(include=set(model.keys) - {"foregrounds"})
    settings: dict[str, Any] = {key: tuple(one) if isinstance(one, list) else one for key, one in given.items()}
    galaxy = Galaxy(sky.model, **settings)
    model(galaxy, sky.nside).check()
    return model(replace(galaxy, origin=model(galaxy, sky.nside).origin()), sky.nside)
