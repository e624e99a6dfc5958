"""The result, and the likelihood `marginal`, for Cobaya. The extra `cobaya` installs that. See docs/api.md."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.likelihood.joint import JointLikelihood
from cmilc_hpc.results.stored import read_level

__all__ = ["Marginal", "Robust"]


class _Saved(Likelihood):
    """A likelihood of r that a run has saved."""

    type = "CMB"

    file: str | None = None
    a_lens: float | None = None
    """The delensing level. It is needed only if the levels differ."""

    _place: ClassVar[str]
    _array: ClassVar[str]
    _is_assigned = False

    def initialize(self) -> None:
        """Read the file."""
        try:
            if self.file is None:
                raise CmilcError(f"set `file` to {self._place} in a run's outdir.")
            self._saved: dict[str, Array] = read_level(
                Path(self.file).expanduser(), self.a_lens, self._array, self._place
            )
        except CmilcError as error:
            raise LoggedError(self.log, "%s", error) from None

    def initialize_with_params(self) -> None:
        """Note that Cobaya has given each parameter to its component."""
        self._is_assigned = True

    def get_requirements(self) -> dict[str, Any]:
        """Ask for r, but only after that. A Boltzmann code such as classy gets just the parameters that none claims."""
        return {"r": None} if self._is_assigned else {}


class Robust(_Saved):
    """The likelihood of `r` behind one row of result.csv. `file` is DATASET/robust/REALISATION/robust.h5.

    The residual foregrounds and the lensing are treated as in the run.
    """

    _place, _array = "DATASET/robust/REALISATION/robust.h5", "log_likelihood"

    def logp(self, **values: Any) -> float:
        """Return ln L, up to a constant. The stored grid reaches about 200 sigma_r from the best fit."""
        r = self.provider.get_param("r")
        return float(np.interp(r, self._saved["r"], self._saved["log_likelihood"], left=-np.inf, right=-np.inf))


class Marginal(_Saved):
    """The likelihood of `r` from one method. `file` is DATASET/marginal/REALISATION/METHOD.h5.

    The residual foregrounds are marginalised, unless you sample their mean D_l in uK_CMB², `residual_bb`. The lensing
    is treated as in the run, unless you sample its amplitude, `lensing_bb`.
    """

    _place, _array = "DATASET/marginal/REALISATION/METHOD.h5", "cross"

    def initialize(self) -> None:
        """Read the file."""
        super().initialize()
        self._joint = JointLikelihood(**self._saved)

    def get_can_support_params(self) -> list[str]:
        """Return the parameters that may be sampled besides r."""
        return ["residual_bb", "lensing_bb"]

    def logp(self, **values: Any) -> float:
        """Return ln L, up to a constant."""
        r = self.provider.get_param("r")
        return float(self._joint.log_likelihood(r, values.get("residual_bb"), values.get("lensing_bb")))
